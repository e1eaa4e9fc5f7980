"""Find the URL that a stored name stands for. A name has placeholders where its URL has secrets."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from cnflow.readers.locate.objects import folder_and_pattern, pattern_tests
from cnflow.storage.urls import Url

_ANY_WORD = "\0"


class Names:
    """Only sources are filled in, never a name: a stranger's results could ask for any variable."""

    def __init__(self, sources: Sequence[Url]) -> None:
        self._forms = [
            (_matcher(spelling(source)), *folder_and_pattern(source))
            for spelling in (_with_placeholders, _with_values, _with_any_words)
            for source in sources
        ]

    def url_of(self, name: str) -> Url | None:
        """`name` may also hold a value where its source now has a placeholder."""
        for matcher, folder, pattern in self._forms:
            if not (match := matcher(name)):
                continue
            if not (rest := match["rest"]):
                return folder
            if match["sign"] != ("#" if folder.is_database else "/"):
                continue
            if folder.is_database:
                return replace(folder, rows=rest)
            for written, filled, _ in folder.filling.pieces:  # as in ${MACHINE}-*.nc
                rest = rest.replace(written, filled)
            if rest == pattern or any(test(rest) for test in pattern_tests(pattern)):
                return folder / rest
        return None

    def current(self, name: str) -> str:
        return str(self.url_of(name) or name)


def _matcher(source: Url) -> Callable[[str], re.Match[str] | None]:
    folder = re.escape(str(folder_and_pattern(source)[0]).rstrip("/"))
    folder = folder.replace(_ANY_WORD, "[^/&@#]*")
    return re.compile(f"(?s){folder}(?:(?P<sign>[/#])(?P<rest>.*))?").fullmatch


def _with_placeholders(source: Url) -> Url:
    return source


def _with_values(source: Url) -> Url:
    return Url(source.text)


def _with_any_words(source: Url) -> Url:
    """A token that was stored has probably been replaced since."""
    pieces = source.filling.pieces
    return Url("".join(_ANY_WORD if e.is_word else e.filled for e in pieces) or source.text)
