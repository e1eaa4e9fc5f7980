"""How a URL gets to another process. It leaves its secrets behind, unless the way is private."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from cnflow.errors import InputError, UnreachableError
from cnflow.storage.placeholders import PLACEHOLDER, Derivation
from cnflow.storage.urls import Url, passwords_in

# A plain `key` is left out: in S3 it names the user.
_SECRET_OPTION = re.compile(r"(?i)secret|token|pass|auth|cookie|credential|.key$|connection_string")
_private: ContextVar[bool] = ContextVar("private", default=False)


def is_private(address: str) -> bool:
    """Whether nobody on the network can read what is sent there."""
    parts = urlsplit(address if "://" in address else f"tcp://{address}")
    if parts.scheme in ("tls", "wss", "inproc") or parts.hostname == "localhost":
        return True
    try:
        return ip_address(parts.hostname or "").is_loopback
    except ValueError:
        return False


@contextmanager
def sending(private: bool) -> Iterator[None]:
    """Tells whether what this thread pickles meanwhile is safe from onlookers."""
    token = _private.set(private)
    try:
        yield
    finally:
        _private.reset(token)


@dataclass(frozen=True)
class Parcel:
    """A URL in a dask graph. Once it is pickled, it holds only what may be sent."""

    url: Url

    def opened(self) -> Url:
        return self.url

    def __reduce__(self) -> tuple[Any, ...]:
        url, filling = self.url, self.url.filling
        if _private.get():
            return _Whole, (url,)
        derivation = filling.derivation(url.text)
        text = "".join(each.written for each in filling.pieces)
        options = {url.scheme: filling.options} if filling.pieces else url.storage
        if _holds_secret([text, filling.as_written(url.text), options]) or any(
            match[2] for match in PLACEHOLDER.finditer(f"{text} {options}")
        ):
            return _Withheld, (str(url),)
        if not filling.values:
            return _Whole, (url,)
        return _Unfilled, (Url(text, url.rows, options, url.stamp, url.written), derivation)


# A scheduler unpickles these and pickles them again, so they do nothing until they are opened.


@dataclass(frozen=True)
class _Whole:
    url: Url

    def opened(self) -> Url:
        return self.url


@dataclass(frozen=True)
class _Unfilled:
    source: Url
    derivation: Derivation

    def opened(self) -> Url:
        try:
            url = self.source.revealed()
        except InputError as error:
            raise UnreachableError(
                f"{error} on every dask worker, or use a tls:// cluster, to which a plant sends it"
            ) from None
        return replace(url, text=url.filling.derived(self.derivation))


@dataclass(frozen=True)
class _Withheld:
    name: str

    def opened(self) -> Url:
        raise UnreachableError(
            f"{self.name} needs a secret that is not sent to dask workers in clear; give it as "
            "${VARIABLE} and set that on every worker, or give the plant a tls:// cluster"
        )


def _holds_secret(written: Any, name: str = "") -> bool:
    """Whether one is written out in a URL or an option, so that no worker could fill it in."""
    if isinstance(written, dict):
        return any(_holds_secret(each, str(key)) for key, each in written.items())
    if isinstance(written, list):
        return any(_holds_secret(each, name) for each in written)
    if not isinstance(written, str):
        return False
    secrets = [written] if _SECRET_OPTION.search(name) else passwords_in(written)
    return any(not PLACEHOLDER.search(each) for each in secrets)
