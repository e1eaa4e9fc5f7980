"""Choose channels and machines by name or glob, by the same rule wherever users give one."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from fnmatch import fnmatchcase

from cnflow.errors import OptionError
from cnflow.phrases import listed

Patterns = str | Iterable[str] | None

_LABELS = re.compile(r"\[[^\[\]=]+=.*\]$")  # of one channel of an array, as in temp[probe=3]
_NAMES_OFFERED = 20


def named_by(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that `pattern` means. The name of an array means all its channels.

    Names often hold brackets, as in ``Current [A]``. So a pattern is tried as a plain name, then
    as a glob whose brackets are letters, and only then as an ordinary glob.
    """
    spellings = {name: (name, _LABELS.sub("", name)) for name in names}
    if found := [name for name, own in spellings.items() if pattern in own]:
        return found
    for glob in (pattern.replace("[", "[[]"), pattern):
        if found := [n for n, own in spellings.items() if any(fnmatchcase(s, glob) for s in own)]:
            break
    return found


def meant_by(patterns: str | Iterable[str], names: list[str]) -> set[str]:
    """The names that any pattern means, which may be none."""
    patterns = [patterns] if isinstance(patterns, str) else patterns
    return {name for pattern in patterns for name in named_by(pattern, names)}


def matching(what: str, names: Iterable[str], patterns: Patterns) -> list[str]:
    """The names that any pattern means, in their own order. One that means none is an error."""
    names = list(dict.fromkeys(names))
    if patterns is None:
        return names
    chosen: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not (found := named_by(pattern, names)):
            raise OptionError(f"no {what} matches {pattern!r}; {_remedy(pattern, names)}")
        chosen.update(found)
    return [name for name in names if name in chosen]


def _remedy(pattern: str, names: list[str]) -> str:
    folded = {name.casefold(): name for name in names}
    if close := get_close_matches(pattern.casefold(), folded):
        return f"did you mean {listed(folded[name] for name in close)}?"
    return f"choose from {listed(names, _NAMES_OFFERED) or 'none'}"
