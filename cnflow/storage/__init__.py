"""Paths, URLs and their secrets, and writing that is safe from crashes and from other runs."""
