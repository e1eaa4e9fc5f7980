"""WAV sound files, in which vibration recorders and sound cards save their channels."""

import numpy as np

from cnflow.readers.reading import Reading, import_extra
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.tracks import PIECE_SAMPLES, Channel, Column, Track, without_overflow


def read_wav(reading: Reading) -> list[Track]:
    soundfile = import_extra("soundfile", "wav")
    with reading.path.open("rb") as file:
        start = file.read(8)
        if start.startswith(b"RIFF") and int.from_bytes(start[4:], "little") > file.seek(0, 2):
            reading.note("it is still being written, or was cut short: read as far as it goes")
        file.seek(0)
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
