"""``${VARIABLE}`` and Prefect's secret blocks. Whatever is filled in for one is a secret."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from cnflow.errors import InputError

PLACEHOLDER = re.compile(r"\$\{(\w+)\}|\{\{ *prefect\.blocks\.secret\.([\w-]+) *\}\}")
_SHORTEST_PART = 4  # of a value that is a URL; a library may quote its host or its path alone
_UNMISTAKABLE = 8  # a secret of this length is masked even inside a word
Blocks = Callable[[str], str]  # gives the value of one of Prefect's secret blocks


class Piece(NamedTuple):
    written: str
    filled: str
    is_word: bool = False  # in the login or a parameter, and so escaped


class Derivation(NamedTuple):
    """How a URL follows from the one that was filled in, such as a file's from its pattern."""

    pieces: int  # of which it begins with so many,
    cut: int  # less so many characters at their end,
    rest: str  # and goes on with this


@dataclass(frozen=True, repr=False)
class Filling:
    """What was filled into a URL and into its store's options."""

    pieces: tuple[Piece, ...] = ()
    options: Any = None  # as they were written
    values: tuple[str, ...] = ()

    def derivation(self, text: str) -> Derivation:
        for i, (written, filled, _) in enumerate(self.pieces):
            if not text.startswith(filled):
                # A value that holds a pattern still stands for the folder before it.
                slashes = (each.start() for each in re.finditer("/", filled))
                shared = (at for at in slashes if f"{text}/".startswith(filled[: at + 1]))
                folder = max(shared, default=-1)
                if written == filled or folder < 0:
                    return Derivation(i, 0, text)
                return Derivation(i + 1, len(filled) - folder, text[folder:])
            text = text[len(filled) :]
        return Derivation(len(self.pieces), 0, text)

    def derived(self, derivation: Derivation) -> str:
        start = "".join(each.filled for each in self.pieces[: derivation.pieces])
        return start[: len(start) - derivation.cut] + derivation.rest

    def as_written(self, text: str) -> str:
        """`text` with the placeholders back in the places of their values."""
        count, _, rest = self.derivation(text)
        return "".join(each.written for each in self.pieces[:count]) + rest


def value_of(placeholder: re.Match[str], blocks: Blocks | None) -> str:
    if placeholder[2] and blocks:
        return blocks(placeholder[2])
    if not (value := os.environ.get(placeholder[1] or "")):
        remedy = "set that variable" if placeholder[1] else "blocks are only for plant.toml"
        raise InputError(f"{placeholder[0]} has no value; {remedy}")
    return value


def filled_pieces(text: str, value: Callable[[re.Match[str]], str]) -> tuple[Piece, ...]:
    pieces, end = [], 0
    for match in PLACEHOLDER.finditer(text):
        before, after = text[: match.start()], text[match.end() :]
        is_word = bool(before) and ("@" in after or before.endswith("="))
        filled = quote(value(match), safe="") if is_word else value(match)
        slashes = filled[len(filled.rstrip("/")) :]  # which a folder's URL loses and gets back
        pieces += [
            Piece(before[end:], before[end:]),
            Piece(match[0].replace(" ", ""), filled.removesuffix(slashes), is_word),
            Piece(slashes, slashes),
        ]
        end = match.end()
    return (*pieces, Piece(text[end:], text[end:]))


def filled_options(options: Any, value: Callable[[re.Match[str]], str]) -> Any:
    if isinstance(options, dict):
        return {key: filled_options(each, value) for key, each in options.items()}
    return PLACEHOLDER.sub(value, options) if isinstance(options, str) else options


def without(text: str, secrets: Iterable[str]) -> str:
    """A library's words with the secrets masked, whichever of their signs it has escaped."""
    found = set()
    for secret in filter(None, secrets):
        parts = re.split(r"[/:@?&=;#]", re.sub(r"^[\w+]+://", "", secret))
        found |= {secret, *(each for each in parts if len(each) >= _SHORTEST_PART)}
    for secret in sorted(found | set(map(unquote, found)), key=len, reverse=True):
        pattern = "".join(f"(?:{'|'.join(_spellings(sign))})" for sign in secret)
        if len(secret) < _UNMISTAKABLE:
            pattern = rf"(?<!\w){pattern}(?!\w)"
        text = re.sub(pattern, "***", text, flags=re.IGNORECASE)
    return text


def _spellings(sign: str) -> set[str]:
    escaped = "".join(f"%{byte:02X}" for byte in sign.encode(errors="replace"))
    return set(map(re.escape, [sign, escaped, repr(sign)[1:-1], sign.replace(" ", "+")]))
