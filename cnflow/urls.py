"""URLs, and the secrets in them. A `Url` never shows its password."""

import os
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any, TypeGuard, TypeVar
from urllib.parse import quote, unquote

from cnflow.errors import PASSWORD, CnflowError, InputError, UnreachableError, masked

_SECRET = re.compile(r"\$\{(\w+)\}|\{\{ *prefect\.blocks\.secret\.([\w-]+) *\}\}")
_SCHEME = re.compile(r"([a-zA-Z][\w+]+)(::\w+)*://")
_LOGIN = re.compile(r"(?s)(://[^:/]*:)(?!\d+/)(.*)(?=@)")  # unlike in a message, with blanks
_DELAYS = (0.3, 1.0, 2.0)  # seconds between attempts
_PATIENCE = 6  # seconds, after which no further attempt begins
CONNECT_SECONDS = 4
T = TypeVar("T")
Blocks = Callable[[str], str]  # gives the value of one of Prefect's secret blocks


def is_url(given: object) -> bool:
    """Text that begins with a secret is one too, unless a local file has that name."""
    if not isinstance(given, str):
        return isinstance(given, Url)
    if scheme := _SCHEME.match(given):
        return scheme[1] != "file"
    return bool((secret := _SECRET.match(given)) and not os.path.lexists(secret[0]))


def is_rows(place: object) -> "TypeGuard[Url]":
    """Whether it is a stretch of a database's table."""
    return isinstance(place, Url) and bool(place.rows)


@dataclass(frozen=True, repr=False)
class Url:
    text: str
    rows: str = ""  # of a database: a stretch of time
    storage: Mapping[str, Any] = field(default_factory=dict, compare=False)  # options by scheme
    stamp: str = field(default="", compare=False)  # its fingerprint, if a listing has told it
    written: float = field(default=0, compare=False)  # likewise, in seconds since 1970
    # Of a SQLite file: where stretches that are read together keep their one copy of it.
    shared: dict[str, Any] | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return masked(_LOGIN.sub(r"\1***", self.text)) + f"#{self.rows}" * bool(self.rows)

    __repr__ = __str__

    def __truediv__(self, name: str) -> "Url":
        return Url(f"{self.text.rstrip('/')}/{name}", storage=self.storage)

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
        return Url(f"{self.text.rstrip('/').rpartition('/')[0]}/{name}", storage=self.storage)

    def with_suffix(self, suffix: str) -> "Url":
        return self.with_name(self.stem + suffix)

    def revealed(self, blocks: Blocks | None = None) -> "Url":
        """With its secrets filled in, from the environment or from `blocks`."""

        def secret(match: re.Match[str]) -> str:
            if match[2] and blocks:
                return blocks(match[2])
            if not (value := os.environ.get(match[1] or "")):
                remedy = "set that variable" if match[1] else "blocks are only for plant.toml"
                raise InputError(f"{self}: {match[0]} has no value; {remedy}")
            return value

        def in_url(match: re.Match[str]) -> str:
            before, after = self.text[: match.start()], self.text[match.end() :]
            is_one_word = before and ("@" in after or before.endswith("="))
            return quote(secret(match), safe="") if is_one_word else secret(match)

        def filled(option: Any) -> Any:
            if isinstance(option, dict):
                return {key: filled(value) for key, value in option.items()}
            return _SECRET.sub(secret, option) if isinstance(option, str) else option

        url = replace(self, text=_SECRET.sub(in_url, self.text))
        if not url.scheme:
            raise InputError(f"{self} gives no URL; its value must begin as s3:// does")
        return replace(url, storage={url.scheme: filled(self.storage.get(url.scheme, {}))})

    def cause(self, error: BaseException) -> str:
        """A library's message in one line, with none of our secrets, however it quotes them."""
        text = " ".join(str(error).split()) or type(error).__name__
        secrets = [match[2] or match[4] for match in PASSWORD.finditer(self.text)]
        secrets += [match[2] for match in _LOGIN.finditer(self.text)]
        options = self.storage.get(self.scheme, {}).items()
        secrets += [str(v) for k, v in options if re.search("secret|token|pass|key", k)]
        for secret in filter(None, secrets):
            either = f"{re.escape(secret)}|{re.escape(unquote(secret))}"
            text = re.sub(rf"(?<!\w)({either})(?!\w)", "***", text)
        return text[:400]

    def reaching(self, action: Callable[[], T], is_passing: Callable[[Exception], bool]) -> T:
        """Try again after errors that may pass. Their tracebacks could show a password."""
        deadline, delays = time.monotonic() + _PATIENCE, list(_DELAYS)
        while True:
            try:
                return action()
            except (CnflowError, MemoryError):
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
