"""A machine's results in S3. A run works on a copy, and publishes its changes in single steps.

Runs take turns by a lease, which its holder keeps rewriting. Safety does not rest on any clock:
each write names the version that it replaces, so a run that has lost its turn can change nothing.
"""

import json
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any
from uuid import uuid4
from zipfile import BadZipFile, ZipFile

from cnflow.errors import CnflowError, InputError, MissingInputError
from cnflow.results.copies import ABOUT, LEASE, remembered
from cnflow.storage import locking, remote
from cnflow.storage.interruptions import Stop
from cnflow.storage.urls import Url

LEASE_SECONDS = 30  # a lease that nobody has rewritten for so long is that of a dead run
PUBLISH_SECONDS = 15  # of work that a killed run can have done in vain
_POLL_SECONDS = 0.5
_UPLOADS_AT_ONCE = 8
Changes = dict[str, str | None]  # the names to write or delete, with the ETags that they now have


class Bucket:
    def __init__(self, url: Url, folder: Path) -> None:
        """`folder` is the copy, and lies two levels inside a folder that is this object's own."""
        self.url, self.folder, self._home = url, folder, folder.parent.parent
        self._copied: remote.Copied = {}
        self._holder, self._tag, self._body = "", "", b""
        self._renewed = self._published = time.monotonic()
        self._writing = threading.Lock()

    @contextmanager
    def held(self, stop: Stop) -> Iterator[None]:
        self._home.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        with locking.locked(self._home, stop), remembered(self._home / "copied") as self._copied:
            if not (identity := self._home / "holder").exists():
                identity.write_text(uuid4().hex)
            self._holder, done = identity.read_text(), threading.Event()
            self._take(stop)
            renewing = threading.Thread(target=self._keep, args=[done], daemon=True)
            renewing.start()
            try:
                self._check_store()
                self._carry_out()
                remote.copy_folder(self.url, self.folder, _is_stored, self._copied)
                yield
            finally:
                done.set()
                renewing.join()
                with suppress(CnflowError):  # then it expires
                    self._holder = ""
                    self._renew()

    def publish(self, patient: bool = False) -> bool:
        """Store what has changed in the copy; if `patient`, only now and then."""
        if patient and time.monotonic() < self._published + PUBLISH_SECONDS:
            return False
        states = {n: s for n, s in remote.local_states(self.folder).items() if _is_stored(n)}
        changes: Changes = {}
        for name in states.keys() | self._copied.keys():
            tag, state = self._copied.get(name, (None, None))
            if state != states.get(name):
                changes[name] = tag
        if changes:
            files = {name: (self.folder / name).read_bytes() for name in changes.keys() & states}
            self._renew(_archive(changes, files))  # from here on they count as stored
            for name in changes:
                self._copied.pop(name, None)
            tags = self._carry_out()
            if len(tags) < len(files):
                raise self._lost()
            self._copied |= {name: (tag, states[name]) for name, tag in tags.items()}
        self._published = time.monotonic()
        return True

    def _take(self, stop: Stop) -> None:
        began, seen, since = time.monotonic(), None, 0.0
        while True:
            stop.check()
            tag, self._body = _get(self.url / LEASE) or (None, _archive({}, {}))
            if tag != seen:
                seen, since = tag, time.monotonic()
            # Its holder is dead if it used this copy, whose lock we have.
            free = _holder_of(self.url, self._body) in ("", self._holder)
            if free or time.monotonic() > since + LEASE_SECONDS:
                if won := _put(self.url / LEASE, self._signed(self._body), tag):
                    self._tag, self._renewed = won, time.monotonic()
                    return
            elif time.monotonic() > began + locking.LOCK_PATIENCE:
                raise CnflowError("another run is still working here; let it finish")
            time.sleep(_POLL_SECONDS)

    def _check_store(self) -> None:
        with self._writing:
            for wrong in (None, f'"{"0" * 32}"'):
                if tag := _put(self.url / LEASE, self._signed(self._body), wrong):
                    self._tag = tag
                    raise _unfit(self.url)

    def _keep(self, done: threading.Event) -> None:
        while not done.wait(LEASE_SECONDS / 4):
            with suppress(CnflowError):  # the run learns it when it next writes
                self._renew()

    def _renew(self, body: bytes | None = None) -> None:
        with self._writing:
            began, signed = time.monotonic(), self._signed(body or self._body)
            if not (tag := _put(self.url / LEASE, signed, self._tag)):
                raise self._lost()
            self._tag, self._body, self._renewed = tag, signed, began

    def _signed(self, body: bytes) -> bytes:
        """With its holder, and a random text that gives it an ETag of its own."""
        with ZipFile(buffer := BytesIO(body), "a") as archive:
            archive.comment = f"{self._holder} {uuid4().hex}".encode()
        return buffer.getvalue()

    def _carry_out(self) -> dict[str, str]:
        """Make the changes that the lease holds, and empty it. Returns the new ETags."""
        with ZipFile(BytesIO(self._body)) as archive:
            changes = json.loads(archive.read(ABOUT))["changes"]
            files = {name: archive.read(name) for name in set(archive.namelist()) - {ABOUT}}

        def change(name: str) -> str | None:
            if time.monotonic() > self._renewed + LEASE_SECONDS / 2:
                self._renew()
            if name in files:
                return _put(self.url / name, files[name], changes[name])
            _request(self.url / name, "delete_object", IfMatch=changes[name])
            return None

        pool = ThreadPoolExecutor(_UPLOADS_AT_ONCE)
        try:
            tags = dict(zip(changes, pool.map(change, changes), strict=True))
        finally:
            pool.shutdown(cancel_futures=True)
        if changes:
            self._renew(_archive({}, {}))
        return {name: tag for name, tag in tags.items() if tag}

    def _lost(self) -> CnflowError:
        return CnflowError(f"another run has written to {self.url}; the next one carries on")


def _is_stored(name: str) -> bool:
    return name not in (".lock", LEASE) and not name.endswith(".partial")


def _archive(changes: Changes, files: dict[str, bytes]) -> bytes:
    with ZipFile(buffer := BytesIO(), "w") as archive:
        for name, content in (files | {ABOUT: json.dumps({"changes": changes}).encode()}).items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _holder_of(url: Url, body: bytes) -> str:
    try:
        with ZipFile(BytesIO(body)) as archive:
            return archive.comment.decode().partition(" ")[0]
    except BadZipFile:
        raise InputError(f"{url / LEASE} is damaged; delete it while no run is at work") from None


def _get(url: Url) -> tuple[str, bytes] | None:
    """Should the object change between the two requests, no write will accept this ETag."""
    with suppress(MissingInputError):
        return remote.call(url, lambda s3, path: (s3.info(path)["ETag"], s3.cat_file(path)))
    return None


def _put(url: Url, content: bytes, replaces: str | None) -> str | None:
    """The new ETag; None if the object is no longer the one that is to be replaced."""
    condition = {"IfMatch": replaces} if replaces else {"IfNoneMatch": "*"}
    if response := _request(url, "put_object", Body=content, **condition):
        return response["ETag"]
    # An earlier attempt may have succeeded, and its answer been lost.
    return found[0] if (found := _get(url)) and found[1] == content else None


def _request(url: Url, method: str, **arguments: Any) -> dict[str, Any] | None:
    """None if its condition does not hold."""

    def request(s3: Any, path: str) -> dict[str, Any] | None:
        bucket, key, _ = s3.split_path(path)
        try:
            return s3.call_s3(method, Bucket=bucket, Key=key, **arguments)
        except OSError as error:
            status = remote.http_status(error)
            if status == 501:
                raise _unfit(url) from None
            if status == 409:  # two at once; S3 asks for another attempt
                raise ConnectionError(str(error)) from None
            if status == 412 or (status == 404 and "bucket" not in str(error)):
                return None
            raise

    return remote.call(url, request)


def _unfit(url: Url) -> InputError:
    return InputError(
        f"the store of {url} does not honour conditional writes, so two runs at once could lose "
        "results; upgrade it, or give a local folder as output"
    )
