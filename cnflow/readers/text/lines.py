"""Read a text file, packed or not, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from cnflow.errors import InputError
from cnflow.readers.limits import MAX_LINE_BYTES, check_unpacked_size
from cnflow.readers.locate.archives import open_packed
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import EncodingError, Reading

BLOCK_BYTES = 2**24
_JUDGED_BYTES = 2**16
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_PADDING = b"\0\x1a"  # left by preallocation and by DOS


def line_blocks(reading: Reading, code_page: str = "utf-8") -> Iterator[bytes]:
    """Each block ends with a line end, except the last if the file does not."""
    rest = b""
    for data in text_chunks(reading, code_page):
        end = data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
        if len(data) - end + (0 if end else len(rest)) > MAX_LINE_BYTES:
            raise long_line_error()
        if end:
            yield rest + memoryview(data)[:end] if rest or end < len(data) else data
            rest = b""
        rest += data[end:]
    if rest:
        yield rest


def long_line_error() -> InputError:
    return InputError(
        f"a line is longer than {MAX_LINE_BYTES // 2**20} MB, which is the limit; "
        "export the data with one row per sample"
    )


def text_chunks(reading: Reading, code_page: str = "utf-8") -> Iterator[bytes]:
    """The text in UTF-8, cut anywhere between its characters."""
    return as_utf8(_unpacked(reading.path), reading.options.encoding or code_page)


def _unpacked(path: Path) -> Iterator[bytes]:
    total, size = 0, path.stat().st_size
    with open_packed(path) as file:
        # The first block is short, since it is read once more to find the layout.
        while data := file.read(BLOCK_BYTES if total else BLOCK_BYTES // 16):
            total += len(data)
            check_unpacked_size(total, size)
            yield data


def as_utf8(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    """A byte-order mark overrules `encoding`. A last character that is half written is dropped."""
    first = next(chunks := iter(chunks), b"")
    encoding = next((e for m, e in _BYTE_ORDER_MARKS.items() if first.startswith(m)), encoding)
    _check_is_text(first[:_JUDGED_BYTES].decode(encoding, "replace"), encoding)
    decoder = codecs.getincrementaldecoder(encoding)()
    for data in chain([first], chunks):
        # ASCII is UTF-8 already, and decoding it would add a fifth to the time of reading.
        if encoding != "utf-8" or not data.isascii() or decoder.getstate()[0]:
            try:
                data = decoder.decode(data).encode().removeprefix(codecs.BOM_UTF8)
            except UnicodeDecodeError as error:
                raise _encoding_error(error, encoding) from None
        yield data.translate(None, _PADDING) if b"\0" in data or data.endswith(b"\x1a") else data


def _encoding_error(error: UnicodeDecodeError, encoding: str) -> EncodingError:
    before = re.split(rb"[\r\n]", error.object[max(error.start - 50, 0) : error.start])[-1]
    after = re.split(rb"[\r\n]", error.object[error.start : error.start + 30])[0]
    line = (before + after).decode(encoding, "replace")
    return _not_in(encoding, f"the line {line!r}", "cp1250" if encoding == "cp1252" else "cp1252")


def _not_in(encoding: str, what: str, example: str) -> EncodingError:
    return EncodingError(
        f"{what} is not {encoding}; give the encoding in which the file was saved, such as "
        f'encoding = "{example}" (--encoding {example})'
    )


def _check_is_text(start: str, encoding: str) -> None:
    if re.match(r'"?TOB[123]"?,', start):
        raise InputError("it is a binary Campbell file; convert it to TOA5 first")
    if re.match(r"\0?(?:[\t-~\ufffd]\0){8}", start):  # which would pass for text with padding
        example = "utf-16-be" if start.startswith("\0") else "utf-16-le"
        raise _not_in(encoding, f"the line {start[:24].splitlines()[0]!r}", example)
    if len(_CONTROL.findall(start)) > len(start) / 100 or (start and not start.strip("\0")):
        raise InputError(
            "it is neither text nor a format that cnflow reads; export it as CSV, "
            f"or give {how_to_give('encoding', 'NAME')} if it is text"
        )
