"""A last line with no line end may be finished, or its logger may be in the middle of it."""

import re
from collections.abc import Iterator

import numpy as np

from cnflow.readers.reading import Reading
from cnflow.readers.spelling.cells import Kind
from cnflow.readers.text.rows import Row

_TAIL_LINES = 50  # against which it is compared
_TAIL_BYTES = 2**18
_FAR = 3  # times the largest recent step


def whole_lines(blocks: Iterator[bytes], delimiter: str, reading: Reading) -> Iterator[bytes]:
    """The blocks, without a last line that was cut short."""
    previous = b""
    for block in blocks:
        if not block.rstrip(b" \t").endswith((b"\n", b"\r")):
            end = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
            tail = (previous[-_TAIL_BYTES:] + block[-_TAIL_BYTES:]).splitlines()
            lines = (line.decode(errors="replace") for line in tail[-_TAIL_LINES:])
            rows = [Row(line, delimiter) for line in lines if line.strip()]
            if len(rows) > 2 and (_is_cut(rows[-1], rows[1:-1]) or _lacks_digits(rows)):
                reading.note("the last line is cut short: skipped")
                block = block[:end]
        previous = block
        yield block


def _is_cut(last: Row, before: list[Row]) -> bool:
    """Whether a line has fewer cells than all before it, or a last number with fewer digits."""
    if len(last.cells) < min(len(row.cells) for row in before) or last.line.count('"') % 2:
        return True
    if len(last.cells) > max(len(row.cells) for row in before):
        return False
    cell, others = last.cells[-1].strip(), [row.cells[-1].strip() for row in before]
    if not all(re.search(r"\d$", each) for each in others):
        return False
    if not re.search(r"\d$", cell):
        return bool(re.fullmatch(r"[-+]?([\d.,]+([eE][-+]?)?)?", cell))
    shapes = [
        re.sub(r"\d", "0", re.sub(r"^[-+]|(?<=[eE])[-+]", "", each)) for each in [cell, *others]
    ]
    # From the decimal mark on, if all have one, since the whole part may rightly grow or shrink.
    if all(re.search("[.,]", shape) for shape in shapes[1:]):
        shapes = [shape.lstrip("0") for shape in shapes]
    lengths = [len(shape) for shape in shapes[1:]]
    leeway = 0 if min(lengths) == max(lengths) else 2
    return len(before) >= 5 and len(shapes[0]) < min(lengths) - leeway


def _lacks_digits(rows: list[Row]) -> bool:
    """Whether the last number leaps away from its channel, to which more digits would bring it."""
    *before, last = rows

    def words(row: Row) -> list[str]:
        return [cell for cell, kind in zip(row.cells, row.kinds, strict=False) if kind is Kind.TEXT]

    # In a long table, the rows of the same tag.
    alike = [r for r in before if len(r.cells) == len(last.cells) and words(r) == words(last)]
    texts = [row.cells[-1].strip().replace(",", ".") for row in [*alike, last] if row.cells]
    texts = [
        text for text in texts if re.fullmatch(r"[-+]?\d{1,20}(\.\d*)?([eE][-+]?\d\d?)?", text)
    ]
    if len(texts) < 3 or texts[-1] != last.cells[-1].strip().replace(",", "."):
        return False
    *recent, value = map(float, texts)
    text, reach = texts[-1], _FAR * np.abs(np.diff(recent)).max()
    if text.endswith(".") and not texts[-2].endswith("."):
        return True
    if abs(value - recent[-1]) <= reach or len(text) >= max(map(len, texts[:-1])):
        return False
    if not reach:  # a steady channel gives no measure, and may well drop from 100 to 10
        return "." in texts[-2] and texts[-2].startswith(text) and value != 0
    mantissa, _, exponent = text.lower().partition("e")
    usual = texts[-2].lower().partition("e")[2]
    if exponent and (exponent == usual or not usual.startswith(exponent)):
        return False
    low = abs(float(mantissa))
    high = low + 10.0 ** -len(mantissa.partition(".")[2])
    # No number goes on after a lone zero, but for its decimals.
    powers = [int(usual)] if usual else [0] if "." in text or not low else range(10)
    target = -recent[-1] if text.startswith("-") else recent[-1]
    return any(low * 10.0**n - reach <= target < high * 10.0**n + reach for n in powers)
