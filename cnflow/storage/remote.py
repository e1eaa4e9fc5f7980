"""Object stores and other file systems of fsspec. Their files are worked on as local copies."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from cnflow.errors import PASSWORD, InputError, MissingInputError
from cnflow.storage.urls import CONNECT_SECONDS, Url

_VERSION_KEYS = (
    *("ETag", "etag", "generation", "mtime", "last_modified", "modify", "created"),
    *("Last-Modified", "checksum"),
)
_S3 = {"connect_timeout": CONNECT_SECONDS, "read_timeout": 10, "retries": {"total_max_attempts": 1}}
_COPIES_AT_ONCE = 8
_READINGS = 20  # of a folder that a run keeps changing
Info = dict[str, Any]
Copied = dict[str, tuple[str, str]]  # by name: the version in the store, and the state on disk
T = TypeVar("T")


def call(url: Url, action: Callable[[Any, str], T]) -> T:
    """`action` on the file system and the path that a URL names."""

    def attempt() -> T:
        try:
            return action(*_file_system(url))
        except FileNotFoundError as error:
            # HTTP's file system calls any refusal a missing file.
            if getattr(error.__cause__, "status", 404) not in (404, 410):
                raise error.__cause__ or error from None
            if error.__cause__ and isinstance(error.__cause__, OSError):  # as HTTP wraps any error
                raise ConnectionError(error.__cause__) from None
            cause = "no such bucket" if "bucket does not" in str(error) else "no such file"
            raise MissingInputError(f"{url}: {cause}; check the URL") from None

    return url.reaching(attempt, _is_passing)


def _file_system(url: Url) -> tuple[Any, str]:
    from fsspec import url_to_fs

    if url.is_database:
        raise InputError(f"{url}: {url.scheme}:// is no store of files; give one such as s3://")
    options = dict(url.storage.get(url.scheme, {}))
    if is_s3 := url.scheme in ("s3", "s3a"):
        if PASSWORD.search(url.text):
            raise InputError(f"{url} holds keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        options["config_kwargs"] = _S3 | options.get("config_kwargs", {})
    try:
        system, path = url_to_fs(url.text, use_listings_cache=False, **options)
    except ImportError as error:
        remedy = 'in your clone of cnflow, run: pip install ".[s3]"' if is_s3 else error
        raise InputError(f"{url} needs another package; {remedy}") from None
    if is_s3:
        system.retries = 1  # its own five would take a minute to report a silent server
    return system, path


def _is_passing(error: Exception) -> bool:
    if status := http_status(error):
        return status >= 500 or status in (408, 429)
    lasting = PermissionError | ValueError | TypeError | NotImplementedError | IsADirectoryError
    return not isinstance(error, lasting) and "Credential" not in type(error).__name__


def http_status(error: BaseException) -> int | None:
    response = getattr(error.__cause__ or error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "status", None)


def listing(url: Url) -> dict[str, Info]:
    """All files below a folder, by their path from there. A file itself has the path ""."""

    def found(system: Any, path: str) -> dict[str, Info]:
        # These cannot list a file as they do a folder.
        if url.scheme.startswith(("http", "ftp")) and (info := system.info(path))["type"] == "file":
            if not any(map(info.get, _VERSION_KEYS)):  # then only its bytes can tell
                info |= _content_info(system, path)
            return {"": info}
        files = system.find(path, detail=True).items()
        named = {name[len(path.rstrip("/")) + 1 :]: info for name, info in files}
        # Consoles mark folders by empty objects, and a key with .. must not lead out of a copy.
        return {
            name: info
            for name, info in named.items()
            if info["type"] == "file"
            and not info["name"].endswith("/")
            and not (name.startswith("/") or ".." in PurePosixPath(name).parts)
        }

    return call(url, found)


def _content_info(system: Any, path: str) -> Info:
    with system.open(path, block_size=0) as stream:
        digest, size = hashlib.blake2b(), 0
        while block := stream.read(2**20):
            digest.update(block)
            size += len(block)
    return {"checksum": digest.hexdigest(), "size": size}


def version(info: Info) -> str:
    return str(next((info[key] for key in _VERSION_KEYS if info.get(key)), info["size"]))


def stamp(infos: list[Info]) -> str:
    """The fingerprint of the files of one recording."""
    digest = hashlib.blake2b(repr(list(map(version, infos))).encode(), digest_size=8).hexdigest()
    return f"{sum(info['size'] or 0 for info in infos)}-{digest}"


def time_written(info: Info) -> float:
    """In seconds since 1970; 0 if the store does not tell."""
    time = info.get("LastModified") or info.get("mtime")
    return (
        time.timestamp() if isinstance(time, datetime) else time if isinstance(time, float) else 0
    )


def download(url: Url, target: Path, written: float = 0) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    call(url, lambda system, path: system.get_file(path, str(target)))
    if written:
        os.utime(target, (written, written))


def upload(source: Path, url: Url) -> None:
    call(url, lambda system, path: system.put_file(str(source), path))


def delete(url: Url) -> None:
    with suppress(MissingInputError):
        call(url, lambda system, path: system.rm_file(path))


def copy_folder(
    url: Url, folder: Path, wanted: Callable[[str], bool], copied: Copied | None = None
) -> bool:
    """Make `folder` hold the wanted files as they were at one moment; False if there are none.

    `copied` tells what an earlier call has left there, and is kept up to date.
    """
    copied = {} if copied is None else copied
    here = {name: state for name, state in local_states(folder).items() if name}
    for name in here.keys() | copied.keys():
        if name not in copied or copied[name][1] != here.get(name):
            copied.pop(name, None)
            (folder / name).unlink(missing_ok=True)

    def fetch(name: str, info: Info) -> None:
        copied.pop(name, None)
        (folder / name).unlink(missing_ok=True)
        with suppress(MissingInputError):
            download(url / name if name else url, folder / name, time_written(info))
            copied[name] = version(info), local_state(folder / name)

    for _ in range(_READINGS):
        now = {name: info for name, info in listing(url).items() if not name or wanted(name)}
        stale = {n: i for n, i in now.items() if n not in copied or copied[n][0] != version(i)}
        if not stale and now.keys() == copied.keys():
            return bool(now)
        for name in copied.keys() - now.keys():
            (folder / name).unlink(missing_ok=True)
            del copied[name]
        pool = ThreadPoolExecutor(_COPIES_AT_ONCE)
        try:
            list(pool.map(fetch, stale, stale.values()))
        finally:
            pool.shutdown(cancel_futures=True)
    raise InputError(f"{url} keeps changing while it is read; try again when its writer is done")


def local_states(folder: Path) -> dict[str, str]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): local_state(path) for path in files}


def local_state(path: Path) -> str:
    stat = path.stat()
    return f"{stat.st_size} {stat.st_mtime_ns} {stat.st_ino}"
