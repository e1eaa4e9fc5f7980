"""How a period stores which samples it has seen: a count and a checksum for each block of time."""

import base64
import zlib

import numpy as np

Blocks = np.ndarray  # of `block_type`, in order of time
_ODD = np.uint64(0x9E3779B97F4A7C15)


def block_type(kind: str) -> np.dtype:
    """`first` and `last` are the times of valid samples, if there are any. Without `exact` the
    counts are estimates, and there is no checksum."""
    tick = "<f8" if kind == "f" else "<i8"
    counts = [("used", "<i8"), ("missing", "<i8"), ("checksum", "<u4"), ("exact", "?")]
    return np.dtype([("first", tick), ("last", tick), *counts])


def scrambled(bits: np.ndarray) -> np.ndarray:
    """A hash of each 64-bit number, so that sums of them tell sets of numbers apart."""
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * _ODD
    return bits ^ (bits >> np.uint64(32))


def packed(blocks: Blocks) -> str:
    # Byte by byte, neighbouring blocks are nearly alike, and compress to a tenth.
    columns = blocks.view(np.uint8).reshape(len(blocks), blocks.itemsize).T
    return base64.b64encode(zlib.compress(columns.tobytes(), 1)).decode()


def unpacked(text: str, kind: str) -> Blocks:
    dtype = block_type(kind)
    columns = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    return np.frombuffer(columns.reshape(dtype.itemsize, -1).T.tobytes(), dtype)
