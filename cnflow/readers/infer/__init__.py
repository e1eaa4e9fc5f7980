"""Decide from a table's first rows what neither the user nor the file has said of its columns."""
