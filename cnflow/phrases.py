"""Counts and lists of names, as messages spell them."""

from collections.abc import Iterable

_NAMES_SHOWN = 8
_LONGEST_NAME = 60  # letters; a misread file can make a name of a whole line


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[object], most: int = _NAMES_SHOWN) -> str:
    """The first few names, quoted."""
    quoted = [repr(str(name)[:_LONGEST_NAME]) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most:,} more" * (len(quoted) > most))
