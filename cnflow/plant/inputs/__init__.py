"""A machine's inputs: which there are, what they hold, and where they belong in its record."""
