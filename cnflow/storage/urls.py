"""URLs, and the secrets in them. A `Url` shows no password, and nothing that was filled in."""

import os
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any, TypeGuard, TypeVar

from cnflow.errors import PASSWORD, CnflowError, InputError, UnreachableError, masked
from cnflow.storage.placeholders import (
    PLACEHOLDER,
    Blocks,
    Filling,
    filled_options,
    filled_pieces,
    value_of,
    without,
)

_SCHEME = re.compile(r"([a-zA-Z][\w+]+)(::\w+)*://")
_LOGIN = re.compile(r"(?s)(://[^:/]*:)(?!\d+/)(.*)(?=@)")  # unlike in a message, with blanks
_DELAYS = (0.3, 1.0, 2.0)  # seconds between attempts
_PATIENCE = 6  # seconds, after which no further attempt begins
CONNECT_SECONDS = 4
T = TypeVar("T")


def is_url(given: object) -> bool:
    """Text that begins with a secret is one too, unless a local file has that name."""
    if not isinstance(given, str):
        return isinstance(given, Url)
    if scheme := _SCHEME.match(given):
        return scheme[1] != "file"
    return bool((secret := PLACEHOLDER.match(given)) and not os.path.lexists(secret[0]))


def is_rows(place: object) -> "TypeGuard[Url]":
    """Whether it is a stretch of a database's table."""
    return isinstance(place, Url) and bool(place.rows)


def passwords_in(text: str) -> list[str]:
    """Those that their place in a URL gives away, whether or not they were filled in."""
    found = [match[2] or match[4] for match in PASSWORD.finditer(text)]
    return list(filter(None, [*found, *(match[2] for match in _LOGIN.finditer(text))]))


@dataclass(frozen=True, repr=False)
class Url:
    text: str
    rows: str = ""  # of a database: a stretch of time
    storage: Mapping[str, Any] = field(default_factory=dict, compare=False)  # options by scheme
    stamp: str = field(default="", compare=False)  # its fingerprint, if a listing has told it
    written: float = field(default=0, compare=False)  # likewise, in seconds since 1970
    # Of a SQLite file: where stretches that are read together keep their one copy of it.
    shared: dict[str, Any] | None = field(default=None, compare=False)
    filling: Filling = field(default=Filling(), compare=False)

    def __str__(self) -> str:
        """Its name in messages and results. Unlike stars, placeholders tell two URLs apart."""
        written = self.filling.as_written(self.text)
        return masked(_LOGIN.sub(r"\1***", written)) + f"#{self.rows}" * bool(self.rows)

    __repr__ = __str__

    def __truediv__(self, name: str) -> "Url":
        return self.at(f"{self.text.rstrip('/')}/{name}")

    def at(self, text: str) -> "Url":
        """Another place, with the same options and secrets."""
        return Url(text, storage=self.storage, filling=self.filling)

    @property
    def scheme(self) -> str:
        return match[1].lower() if (match := _SCHEME.match(self.text)) else ""

    @property
    def is_database(self) -> bool:
        from fsspec import available_protocols

        return self.scheme not in available_protocols()

    @property
    def name(self) -> str:
        path = self.text.partition("?")[0] if self.scheme.startswith("http") else self.text
        return PurePosixPath(str(Url(path))).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    def with_name(self, name: str) -> "Url":
        return self.at(f"{self.text.rstrip('/').rpartition('/')[0]}/{name}")

    def with_suffix(self, suffix: str) -> "Url":
        return self.with_name(self.stem + suffix)

    def revealed(self, blocks: Blocks | None = None) -> "Url":
        """With its secrets filled in, from the environment or from `blocks`."""
        values: list[str] = []

        def value(placeholder: re.Match[str]) -> str:
            try:
                values.append(value_of(placeholder, blocks))
            except InputError as error:
                raise InputError(f"{self}: {error}") from None
            return values[-1]

        pieces = filled_pieces(self.text, value)
        url = replace(self, text="".join(each.filled for each in pieces))
        if not url.scheme:
            raise InputError(f"{self} gives no URL; its value must begin as s3:// does")
        options = self.storage.get(url.scheme, {})
        storage = {url.scheme: filled_options(options, value)}
        return replace(url, storage=storage, filling=Filling(pieces, options, tuple(values)))

    def cause(self, error: BaseException) -> str:
        """A library's message in one line, with none of our secrets, however it quotes them."""
        options = self.storage.get(self.scheme, {}).items()
        secrets = [str(v) for k, v in options if re.search("secret|token|pass|key", k)]
        text = without(str(error), [*self.filling.values, *passwords_in(self.text), *secrets])
        return " ".join(text.split())[:400] or type(error).__name__

    def reaching(self, action: Callable[[], T], is_passing: Callable[[Exception], bool]) -> T:
        """Try again after errors that may pass. Their tracebacks could show a password."""
        deadline, delays = time.monotonic() + _PATIENCE, list(_DELAYS)
        while True:
            try:
                return action()
            except (CnflowError, MemoryError) as error:
                error.__cause__ = error.__context__ = None  # which may quote the URL in full
                raise
            except Exception as error:
                cause, passing = (
                    self.cause(getattr(error, "orig", None) or error),
                    is_passing(error),
                )
            if not passing:
                raise InputError(f"{self}: {cause}; check the URL, the options and the credentials")
            if not delays or time.monotonic() > deadline:
                raise UnreachableError(
                    f"cannot reach {self} ({cause}); check the address and that its server is up"
                )
            time.sleep(delays.pop(0))
