"""Read a text file, packed or not and in any encoding, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from cnflow.errors import InputError
from cnflow.readers.locate.archives import open_packed
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import MAX_LINE_BYTES, Reading, check_unpacked_size
from cnflow.readers.text.code_pages import code_page_of

BLOCK_BYTES = 2**24
_JUDGED_BYTES = 2**16
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_STRAY_BYTES = "cnflow.stray"  # a byte that does not decode is taken as Latin-1
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_PADDING = b"\0\x1a"  # left by preallocation and by DOS


def _stray_as_latin(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_STRAY_BYTES, _stray_as_latin)


def line_blocks(reading: Reading) -> Iterator[bytes]:
    """Each block ends with a line end, except the last if the file does not."""
    rest, first = b"", True
    for data in _as_utf8(_unpacked(reading.path), reading):
        if first:
            data, first = data.removeprefix(codecs.BOM_UTF8), False
        if b"\0" in data or data.endswith(b"\x1a"):
            data = data.translate(None, _PADDING)
        end = data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
        if len(data) - end + (0 if end else len(rest)) > MAX_LINE_BYTES:
            raise long_line_error()
        if end:
            yield rest + memoryview(data)[:end] if rest or end < len(data) else data
            rest = b""
        rest += data[end:]
    if rest:
        yield rest


def decoded(data: bytes, reading: Reading) -> str:
    """A short text that is read whole."""
    text = b"".join(_as_utf8(iter([data]), reading)).translate(None, _PADDING)
    return text.decode("utf-8-sig", "replace")


def long_line_error() -> InputError:
    return InputError(
        f"a line is longer than {MAX_LINE_BYTES // 2**20} MB, which is the limit; "
        "export the data with one row per sample"
    )


def _unpacked(path: Path) -> Iterator[bytes]:
    total, size = 0, path.stat().st_size
    with open_packed(path) as file:
        while data := file.read(BLOCK_BYTES):
            total += len(data)
            check_unpacked_size(total, size)
            yield data


def _as_utf8(chunks: Iterator[bytes], reading: Reading) -> Iterator[bytes]:
    """Until a byte outside ASCII turns up, the encoding need not be known."""
    encoding, decoder = reading.options.encoding, None
    for number, data in enumerate(chunks):
        if number == 0:
            encoding = encoding or _wide_encoding(data)
            _check_is_text(data[:_JUDGED_BYTES].decode(encoding or "latin-1", "replace"))
        if encoding is None and not data.isascii():
            encoding = _narrow_encoding(data, reading)
        if encoding is None:
            yield data
        else:
            decoder = decoder or codecs.getincrementaldecoder(encoding)(_STRAY_BYTES)
            yield decoder.decode(data).encode()


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark: in UTF-16, every other byte of digits and Latin letters is zero.
    start = data[:_JUDGED_BYTES].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _narrow_encoding(data: bytes, reading: Reading) -> str:
    start = data.rfind(b"\n", 0, next(re.finditer(rb"[\x80-\xff]", data)).start()) + 1
    lines = data[start : start + _JUDGED_BYTES].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())
    as_utf8 = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(sample + b"\n")
    strays = len(re.findall("[\udc80-\udcff]", as_utf8))
    if 4 * strays < sum(not each.isascii() for each in as_utf8):
        return "utf-8"
    encoding = code_page_of(sample)
    reading.note(
        f"the text is not UTF-8 and is read as {encoding}; "
        f"if names look wrong, give {how_to_give('encoding', 'NAME')}"
    )
    return encoding


def _check_is_text(start: str) -> None:
    if re.match(r'"?TOB[123]"?,', start):
        raise InputError("it is a binary Campbell file; convert it to TOA5 first")
    if len(_CONTROL.findall(start)) > len(start) / 100 or not start.strip("\0"):
        raise InputError(
            "it is neither text nor a format that cnflow reads; export it as CSV, "
            f"or give {how_to_give('encoding', 'NAME')} if it is text"
        )
