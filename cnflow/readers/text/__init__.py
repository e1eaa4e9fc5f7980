"""Delimited text: its lines, its separator, and the names and settings above its data."""
