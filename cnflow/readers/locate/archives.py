"""Unpack zip and tar archives and packed files, within limits, into a temporary folder."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from cnflow.errors import InputError
from cnflow.readers.limits import check_unpacked_size
from cnflow.readers.reading import Reading

MAX_MEMBERS = 20_000
MAX_NESTING = 3  # layers of packing; a packed tar is one
_COPIED_BYTES = 2**20
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def open_packed(path: Path) -> IO[bytes]:
    """The file's content, whether it is plain or packed with gzip, bzip2 or xz."""
    return (_opener(path) or open)(path, "rb")


def is_packed(path: Path) -> bool:
    return _opener(path) is not None


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((each for mark, each in _OPENERS.items() if re.match(mark, start)), None)


def container_of(path: Path) -> str | None:
    """ "zip" or "tar" for an archive; "excel" or "numpy" for the formats that are zips."""
    with open_packed(path) as file:
        start = file.read(512)
    if start[257:262] == b"ustar" and start[262:263] in b"\0 " and b"\0" in start:
        return "tar"
    if not start.startswith(b"PK\x03\x04") or is_packed(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return "excel"
    flat = all(name.endswith(".npy") and "/" not in name for name in names)
    return "numpy" if path.suffix.lower() == ".npz" or (flat and path.suffix != ".zip") else "zip"


@contextmanager
def unpacked(reading: Reading) -> Iterator[Path]:
    """A temporary folder with all that the file holds; inner archives become subfolders."""
    with TemporaryDirectory(prefix="cnflow-") as folder:
        _Unpacking(reading).unpack(reading.path, Path(folder), 1)
        yield Path(folder)


class _Unpacking:
    def __init__(self, reading: Reading) -> None:
        self._reading, self._packed = reading, reading.path.stat().st_size
        self._bytes = self._count = 0

    def unpack(self, path: Path, folder: Path, depth: int) -> None:
        if depth > MAX_NESTING:
            raise InputError(
                f"it has over {MAX_NESTING} layers of packing, which is the limit; unpack it first"
            )
        for name, member in self._members(path):
            # Only plain names are kept, and no link is ever made, so nothing leads outside.
            parts = [re.sub(r"[:\0]", "_", part) for part in re.split(r"[/\\]", name)]
            target = _unused(folder.joinpath(*[p for p in parts if p.strip(". ")] or ["unnamed"]))
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
            except (FileExistsError, NotADirectoryError):
                raise InputError(f"{name!r} lies below a file in it; pack it again") from None
            with member, target.open("xb") as copy:
                while data := member.read(_COPIED_BYTES):
                    self._count_in(len(data))
                    copy.write(data)
            if "__MACOSX" in parts:
                continue
            if container_of(target) in ("zip", "tar"):
                inner = target.with_name(target.stem.removesuffix(".tar") or "tar")
                self.unpack(target, _unused(inner), depth + 1)
                target.unlink()
            elif is_packed(target):
                self.unpack(target, target.parent, depth + 1)
                target.unlink()

    def _count_in(self, size: int) -> None:
        self._bytes += size
        check_unpacked_size(self._bytes, self._packed)

    def _check_entry(self, name: str) -> None:
        self._count += 1
        if self._count > MAX_MEMBERS:
            raise InputError(
                f"it holds over {MAX_MEMBERS:,} files, which is the limit; unpack it first"
            )
        if len(name) > 1000 or any(len(p.encode(errors="replace")) > 240 for p in name.split("/")):
            raise InputError(f"the name {name[:40]!r}... in it is too long; unpack it first")

    def _members(self, path: Path) -> Iterator[tuple[str, Any]]:
        container = container_of(path)
        if container is None:
            yield path.stem, open_packed(path)
        elif container == "tar":
            with open_packed(path) as file, tarfile.open(fileobj=file, mode="r:") as tar:
                for entry in tar:
                    self._check_entry(entry.name)
                    if entry.isfile():
                        yield entry.name, tar.extractfile(entry)
                    elif not entry.isdir():
                        self._count_in(entry.size)  # which is unpacked to pass over it
                        self._reading.note(f"left out {entry.name!r}, which is a link or a device")
                _check_end(file, tar.offset)
        else:
            with zipfile.ZipFile(path) as archive:
                for info in archive.infolist():
                    self._check_entry(info.filename)
                    if info.flag_bits & 1:
                        raise InputError("it is locked with a password; unpack it first")
                    if not info.filename.endswith(("/", "\\")):
                        yield info.filename, archive.open(info)


def _check_end(tar: IO[bytes], offset: int) -> None:
    """tarfile takes a damaged header for the end, and never reads as far as gzip's checksum."""
    tar.seek(offset)
    if tar.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE) or any(
        data.strip(b"\0") for data in iter(partial(tar.read, _COPIED_BYTES), b"")
    ):
        raise InputError(f"it is damaged or cut short at byte {offset:,}; copy it again")


def _unused(path: Path) -> Path:
    """An archive may hold one name twice."""
    candidate, number = path, 1
    while candidate.exists():
        number += 1
        candidate = path.with_name(f"{path.stem}_{number}{path.suffix}")
    return candidate
