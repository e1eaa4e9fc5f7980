"""A file that is appended to: check that its earlier part is unchanged, and describe the rest.

Text is checked by its bytes, and only an excerpt is parsed. Other formats are checked by their
values. Whatever does not fit is no growth, and the file is then read like any that has changed.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO, NamedTuple

import numpy as np
import xarray as xr

from cnflow.channels import axes
from cnflow.channels.digests import running_checksums, values_digest
from cnflow.errors import InputError
from cnflow.plant.inputs.input import Input, describe
from cnflow.readers.formats.claims import format_of
from cnflow.readers.locate.archives import is_packed
from cnflow.readers.locate.files import size_in
from cnflow.results import spans
from cnflow.results.layout import Tick
from cnflow.storage.paths import Place

_FEWEST_SAMPLES = 256  # a shorter file is as quickly analysed again
_LEAST_BYTES = 2**17  # of an excerpt's head, from which the layout is guessed, and of its overlap
_MOST_NEW_BYTES = 2**29  # since they are held in memory
_BLOCK_BYTES = 2**22
_WITNESS_STEPS = 8.5


class Text(NamedTuple):
    """What a text file held before it was parsed."""

    size: int
    crc: int


class Grown(NamedTuple):
    whole: Input  # of the earlier one's lineage
    rest: xr.Dataset  # what was appended, on the file's own clock

    @property
    def nbytes(self) -> int:
        return self.rest.nbytes


def text_of(place: Place, file_format: str | None) -> Text | None:
    """None unless it is delimited text on a disk."""
    if not isinstance(place, Path) or not place.is_file():
        return None
    try:
        if format_of(place, file_format) != "text" or is_packed(place):
            return None
    except InputError:  # which the reading will report
        return None
    with place.open("rb") as file:
        size = place.stat().st_size
        return Text(size, _crc(file, size))


def with_text(new: Input, data: xr.Dataset, text: Text, steady: bool) -> Input:
    """`steady` tells that nothing was appended while the file was parsed."""
    if new.samples < _FEWEST_SAMPLES:
        return new
    content = f"{text.size} {text.crc} {steady:d} {_witness(new, data)}"
    return replace(new, lineage=new.lineage or new.fingerprint, content=content)


def with_values(new: Input, data: xr.Dataset) -> Input:
    return replace(new, lineage=new.fingerprint, content=running_checksums(data, np.inf)[0])


def lacks_checksum(each: Input) -> bool:
    return not each.content and each.samples >= _FEWEST_SAMPLES


def is_text(each: Input) -> bool:
    return " " in each.content


def grown_values(earlier: Input, stamp: str, data: xr.Dataset) -> Grown | None:
    before, now = running_checksums(data, spans.after(_end(earlier)), np.inf)
    if before != earlier.content:
        return None
    whole, rest = _continued(earlier, stamp, data, spans.after(_end(earlier)))
    return Grown(replace(whole, content=now), rest)


def grown_text(
    earlier: Input, stamp: str, path: Path, read: Callable[[Path], xr.Dataset]
) -> Grown | None:
    size, crc, steady, witness = (*map(int, (parts := earlier.content.split())[:3]), parts[3])
    with path.open("rb") as file, TemporaryDirectory(prefix="cnflow-") as folder:
        new_size = size_in(stamp)
        if not size <= new_size <= size + _MOST_NEW_BYTES or _crc(file, size) != crc:
            return None
        appended = file.read(new_size - size)
        old, skipped = _head_and_end(file, size, _FEWEST_SAMPLES * size // earlier.samples)
        readings = []
        for content in (old, old + appended):
            (excerpt := Path(folder, path.name)).write_bytes(content)
            try:
                readings.append(axes.on_clock(read(excerpt).compute()))
            except InputError:
                return None
    before, data = readings
    known = describe(earlier.name, stamp, {}, before)
    old_rows = (-np.inf, spans.after(_end(known)))
    if known.kind != earlier.kind or values_digest(before, *old_rows) != values_digest(
        data, *old_rows
    ):
        return None  # a new row has an old time, or the last line was unfinished
    # Where times are counted from the first row, the rows left out have made them early.
    lag = _end(earlier) - _end(known)
    if skipped and lag > skipped / size * spans.length(earlier.own_stretches) / 2:
        if earlier.kind == "M" or not steady:
            return None
        data = axes.on_clock(data, lag)
    if _witness(earlier, data) != witness:
        return None
    whole, rest = _continued(earlier, stamp, data, _just_after(earlier))
    text = Text(size + len(appended), zlib.crc32(appended, crc))
    return Grown(with_text(whole, data, text, steady=True), rest)


def _continued(earlier: Input, stamp: str, data: xr.Dataset, start: Tick) -> Grown:
    """`data` has the last samples of `earlier`, and from `start` on all that follow them."""
    seen, rest = describe(earlier.name, stamp, {}, data), axes.between(data, start, np.inf)
    added = max(axis.size for axis in axes.time_axes(rest).values())
    share = added / (earlier.samples + added)
    later = spans.clipped(seen.own_stretches, _end(earlier), np.inf) if added else []
    whole = replace(
        earlier,
        fingerprint=stamp,
        date_order=earlier.date_order or seen.date_order,
        variables=tuple(dict.fromkeys([*earlier.variables, *seen.variables])),
        samples=earlier.samples + added,
        step=earlier.step + share * (seen.step - earlier.step),
        slowest_step=earlier.slowest_step + share * (seen.slowest_step - earlier.slowest_step),
        own_stretches=tuple(spans.united([*earlier.own_stretches, *later])),
    )
    return Grown(whole, rest)


def _end(each: Input) -> Tick:
    return each.own_stretches[-1][1]


def _just_after(each: Input) -> Tick:
    """Times that are counted can differ in their last digits."""
    return spans.after(_end(each) + (each.step * 1e-4 if each.kind == "f" else 0))


def _crc(file: BinaryIO, size: int) -> int:
    crc = 0
    for start in range(0, size, _BLOCK_BYTES):
        crc = zlib.crc32(file.read(min(_BLOCK_BYTES, size - start)), crc)
    return crc


def _head_and_end(file: BinaryIO, size: int, reach: int) -> tuple[bytes, int]:
    """The first and the last lines of the first `size` bytes, and the bytes left out between."""
    reach = max(reach, _LEAST_BYTES)
    file.seek(0)
    if size <= 3 * reach:
        return file.read(size), 0
    head = file.read(reach).rpartition(b"\n")[0]
    file.seek(size - reach)
    kept = head + b"\n" + file.read(reach).partition(b"\n")[2]
    return kept, size - len(kept)


def _witness(each: Input, data: xr.Dataset) -> str:
    """A digest of the last samples of `each`, which an excerpt must read as the whole file did."""
    reach = _WITNESS_STEPS * each.step
    return values_digest(
        data, _end(each) - (reach if each.kind == "f" else int(reach)), _just_after(each)
    )
