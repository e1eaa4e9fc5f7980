"""WAV sound files, in which vibration recorders and sound cards save their channels."""

import re
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from cnflow.readers.reading import Reading, import_extra
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.tracks import PIECE_SAMPLES, Channel, Column, Track, without_overflow

_CHUNK = re.compile(rb"[ -~]{4}")


class _Wav(FileIO):
    """A recorder fills in the sizes last, or now and then. This shows them as they would be now."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._sizes: dict[int, bytes] = {}  # by their places
        end, kind, start, length, mark = path.stat().st_size, self.read(4), 12, 0, b""
        order: Any = "big" if kind == b"RIFX" else "little"
        while mark != b"data" and (start := start + length + length % 2 + 8) <= end:
            mark, length = self._chunk_at(start - 8, order)
        if kind == b"RF64":  # whose sizes have 64 bits, and a chunk of their own
            self.seek(28)
            length = int.from_bytes(self.read(8), order)
        after, its_length = self._chunk_at(stop := min(start + length + length % 2, end), order)
        is_followed = after[:3] in (b"ID3", b"TAG") or (
            _CHUNK.fullmatch(after) and stop + its_length <= end
        )
        lags = end - stop >= 2 and not is_followed
        self.is_unfinished = mark == b"data" and (lags or start + length > end)
        if self.is_unfinished:
            places, width = ((20, 28), 8) if kind == b"RF64" else ((4, start - 4), 4)
            for place, size in zip(places, (end - 8, end - start), strict=True):
                self._sizes[place] = min(size, 256**width - 1).to_bytes(width, order)
        self.seek(0)

    def _chunk_at(self, position: int, order: Any) -> tuple[bytes, int]:
        self.seek(position)
        return self.read(4), int.from_bytes(self.read(4), order)

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for place, size in self._sizes.items():
            if start <= place <= start + count - len(size):
                buffer[place - start : place - start + len(size)] = size
        return count


def read_wav(reading: Reading) -> list[Track]:
    soundfile = import_extra("soundfile", "wav")
    with _Wav(reading.path) as file:
        if file.is_unfinished:
            reading.note("it is still being written, or was cut short: read as far as it goes")
        with soundfile.SoundFile(file) as sound:
            if sound.subtype.startswith("PCM"):
                reading.note("whole numbers are given as a share of full scale, from -1 to 1")
            dtype = "float64" if sound.subtype in ("DOUBLE", "PCM_32") else "float32"
            columns = [GrowingColumn(reading.spool) for _ in range(sound.channels)]
            frames = max(1, PIECE_SAMPLES // sound.channels)
            while len(block := sound.read(frames, dtype, always_2d=True)):
                for column, values in zip(columns, without_overflow(block)[0].T, strict=True):
                    column.append(np.ascontiguousarray(values))
            time = Column.evenly_spaced(len(columns[0]), 1 / sound.samplerate)
    channels = [Channel(f"channel_{i}", each.column()) for i, each in enumerate(columns, 1)]
    return [Track(channels, time, "s")]
