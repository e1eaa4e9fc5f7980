"""Split blocks of text into columns, with Arrow's parser; mend the lines that do not fit."""

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv

from cnflow.errors import InputError
from cnflow.phrases import counted
from cnflow.readers.limits import MAX_LINE_BYTES
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.cells import Kind
from cnflow.readers.spelling.numbers import is_text
from cnflow.readers.text.lines import long_line_error
from cnflow.readers.text.rows import SPACES, Row

_PARSED_BYTES = 2**20  # at a time by each of Arrow's threads; must hold the longest line
_BLANKS = [""]
_MOST_LINES_IN_A_CELL = 20


@dataclass
class Splitter:
    """Gives tables of `width` columns, whatever the lines hold."""

    delimiter: str
    width: int
    usual_width: int  # of the lines themselves
    decimal: str = "."
    types: Mapping[int, pa.DataType] = field(default_factory=dict)  # the rest are text
    lines: int = 0
    short_lines: int = 0
    long_lines: int = 0

    def split(self, block: bytes) -> pa.Table:
        """Columns come with their `types` if all their cells allow it, else as text."""
        delimiter = self.delimiter
        if delimiter == SPACES:
            block, delimiter = _tabbed(block), "\t"
        for types in (self.types, {}) if self.types else ({},):
            try:
                return self._parsed(block, delimiter, self.usual_width, types)
            except pa.ArrowInvalid as error:
                if "conversion error" not in str(error):
                    break
        return self._parsed(self._mended(block, delimiter), delimiter, self.width, {}, mended=True)

    def report(self, reading: Reading) -> None:
        if self.long_lines > max(self.lines, 2):
            raise InputError(
                f"{counted(self.long_lines, 'line')} have more numbers than there are columns, and "
                f"would be dropped; check {how_to_give('delimiter', 'CHARACTER')} and "
                + how_to_give("header_row", "LINE")
            )
        if self.short_lines:
            reading.note(
                f"{counted(self.short_lines, 'line')} with too few cells: the rest is missing"
            )
        if self.long_lines:
            reading.note(f"{counted(self.long_lines, 'line')} with too many numbers: skipped")

    def _parsed(
        self, block: bytes, delimiter: str, width: int, types: Mapping, mended: bool = False
    ) -> pa.Table:
        names = [str(i) for i in range(width)]
        table = pa_csv.read_csv(
            pa.BufferReader(block or b"\n"),
            pa_csv.ReadOptions(
                column_names=names,
                block_size=2 * MAX_LINE_BYTES if mended else max(_PARSED_BYTES, 4096 * width),
                use_threads=len(block) > _PARSED_BYTES,
            ),
            pa_csv.ParseOptions(delimiter=delimiter),
            pa_csv.ConvertOptions(
                column_types={name: types.get(i, pa.string()) for i, name in enumerate(names)},
                null_values=_BLANKS,
                decimal_point=self.decimal,
                check_utf8=False,
            ),
        )
        if not mended and b'"' in block:
            texts = filter(is_text, table.columns)  # a stray quote swallows the lines after it
            if any(pc.any(pc.match_substring_regex(each, "[\r\n]")).as_py() for each in texts):
                raise pa.ArrowInvalid("a cell spans lines")
        for i in range(width, self.width):
            table = table.append_column(str(i), pa.repeat("", len(table)))
        self.lines += len(table)
        return table

    def _mended(self, block: bytes, delimiter: str) -> bytes:
        lines = block.splitlines()
        array = pa.array(lines, pa.binary())
        if len(lines) and pc.max(pc.binary_length(array)).as_py() > MAX_LINE_BYTES:
            raise long_line_error()
        cells = pc.count_substring(array, delimiter).to_numpy() + 1
        quotes = pc.count_substring(array, '"').to_numpy()
        mark = f"\\x{ord(delimiter):02x}"  # a quoted cell may hold it
        plain = ~np.asarray(pc.match_substring_regex(array, f'(^|{mark}) *"[^"]*{mark}'))
        fits = (cells == self.usual_width) & (quotes % 2 == 0) & plain
        ending = delimiter.encode() * (self.width - self.usual_width)
        if ending:
            lines = [line + ending if fit else line for line, fit in zip(lines, fits, strict=True)]
        for i in np.flatnonzero(~fits).tolist():
            if not lines[i].strip():
                lines[i] = b""
                continue
            line = lines[i]
            if quotes[i] % 2:
                line = self._unbroken(lines, i, quotes, delimiter)
            lines[i] = self._fitted(Row(line.decode(errors="replace"), delimiter))
        return b"\n".join(lines)

    def _unbroken(self, lines: list[bytes], i: int, quotes: np.ndarray, delimiter: str) -> bytes:
        """Join a remark that runs over several lines, or else drop the stray quote."""
        for closing in np.flatnonzero(quotes[i + 1 : i + _MOST_LINES_IN_A_CELL] % 2)[:1]:
            rest = slice(i + 1, i + closing + 2)
            widths = [line.count(delimiter.encode()) + 1 for line in lines[i : rest.stop]]
            joined = b" ".join(lines[i : rest.stop])
            fits = len(Row(joined.decode(errors="replace"), delimiter).cells) == self.usual_width
            if fits and sum(width >= self.usual_width for width in widths) < 2:
                lines[rest] = [b""] * (closing + 1)
                return joined
        return lines[i].replace(b'"', b"")

    def _fitted(self, row: Row) -> bytes:
        cells = row.cells
        if len(cells) > self.width and Kind.NUMBER in row.kinds[self.width :]:
            self.long_lines += 1  # two lines run together, or a separator within a number
            return b""
        is_data = Kind.NUMBER in row.kinds[1:] and Kind.TEXT not in row.kinds[:1]
        if is_data and len(cells) < self.usual_width:
            self.short_lines += 1
            if self.delimiter == SPACES:  # there is no telling which cells are absent
                cells = [c * (i == 0 or row.kind(i) is Kind.TIME) for i, c in enumerate(cells)]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=row.delimiter, lineterminator="")
        writer.writerow((cells + [""] * self.width)[: self.width])
        return text.getvalue().encode()


def _tabbed(block: bytes) -> bytes:
    """Runs of blanks outside quotes as single tabs."""
    if b'"' in block:
        lines = block.decode(errors="replace").splitlines()
        return "\n".join("\t".join(Row(line, SPACES).cells) for line in lines).encode()
    return b"\n".join([b"\t".join(line.split()) for line in block.splitlines()])
