"""What npTDMS does not tell of a file's segments: where they end, and when each run began."""

import io
import re
import struct
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from cnflow.errors import InputError

_LEAD_IN = 28  # bytes before each segment
_BIG_ENDIAN = 1 << 6
_STILL_OPEN = 2**64 - 1  # as a segment's length
_DOUBLE, _TIMESTAMP = 0x0A, 0x44
_SECONDS_TO_1970 = 2_082_844_800  # from 1904
# Text in the metadata is preceded by its length, which rules out chance matches.
_PATH_OR_TIMING = re.compile(
    rb"/'(?:[^']|'')*'(?:/'(?:[^']|'')*')?|wf_(?:start_time|start_offset|increment)"
)


@dataclass
class Segments:
    end: int = 0  # of what can be read
    whole_end: int = 0  # of the segments that are finished
    is_finished: bool = True
    # For each channel or group: where a segment begins, and the timing that it sets.
    timings: dict[str, dict[int, dict[str, Any]]] = field(default_factory=lambda: defaultdict(dict))


def scan(file: IO[bytes]) -> Segments:
    size, found = file.seek(0, 2), Segments()
    while found.end < size:
        start = file.seek(found.end)
        lead_in = file.read(_LEAD_IN)
        if len(lead_in) < _LEAD_IN or not lead_in.startswith(b"TDSm"):
            # A crash may leave zeros, where room was made but nothing written.
            while rest := file.read(2**20):
                if (lead_in + rest).strip(b"\0"):
                    raise InputError(f"it is damaged at byte {start:,}; copy it again")
            found.is_finished = False
            break
        order = ">" if lead_in[4] & _BIG_ENDIAN else "<"
        length, described = struct.unpack_from(f"{order}QQ", lead_in, 12)
        found.is_finished = length != _STILL_OPEN and start + _LEAD_IN + length <= size
        if described > length:
            raise InputError(f"it is damaged at byte {start:,}; copy it again")
        if start + _LEAD_IN + described > size:
            break
        _note_timing(file.read(described), order, start, found)
        found.end = min(start + _LEAD_IN + length, size)
        found.whole_end = found.end if found.is_finished else start
    file.seek(0)
    return found


def _note_timing(metadata: bytes, order: str, position: int, found: Segments) -> None:
    path = ""
    for match in _PATH_OR_TIMING.finditer(metadata) if b"wf_" in metadata else ():
        if metadata[match.start() - 4 : match.start()] != struct.pack(f"{order}I", len(match[0])):
            continue
        text, after = match[0].decode(errors="replace"), metadata[match.end() :][:20].ljust(20)
        (kind,) = struct.unpack_from(f"{order}I", after)
        if text.startswith("/"):
            path = text
        elif kind == _DOUBLE and text != "wf_start_time":
            (value,) = struct.unpack_from(f"{order}d", after, 4)
            found.timings[path].setdefault(position, {})[text] = value
        elif kind == _TIMESTAMP and text == "wf_start_time":
            ticks = int.from_bytes(after[4:], "big" if order == ">" else "little", signed=True)
            microseconds = (ticks * 10**6 + 2**50 >> 64) - _SECONDS_TO_1970 * 10**6
            if 0 < microseconds < 2**53:  # else it is not set yet
                start = np.datetime64(microseconds, "us")
                found.timings[path].setdefault(position, {})[text] = start


class Head(io.BufferedReader):
    """The first `size` bytes of a file, however much its logger adds meanwhile."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self.size = path.stat().st_size

    def seek(self, offset: int, whence: int = 0) -> int:
        return super().seek(self.size + offset) if whence == 2 else super().seek(offset, whence)

    def read(self, size: int | None = -1) -> bytes:
        left = max(self.size - self.tell(), 0)
        return super().read(left if size is None or size < 0 else min(size, left))

    def readinto(self, buffer: Any) -> int:
        return super().readinto(memoryview(buffer).cast("B")[: max(self.size - self.tell(), 0)])
