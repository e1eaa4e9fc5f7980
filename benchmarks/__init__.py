"""Measurements of cnflow against its targets; run them with ``make bench``."""
