"""Tell a file that a logger has only begun from one that cannot be read."""

import codecs
import re
from pathlib import Path

from cnflow.errors import EmptyInputError, InputError

_HEADER_BYTES = 2**16
_DELIMITERS = re.compile(r"[,;\t|]")
_NUMBER = re.compile(r"""[\s"']*[-+]?\.?\d[\d\s.:/TZeE+-]*["']?""")  # or a timestamp
_ONE_NAME = re.compile(r"\S+( *[\[(].*[\])])?")


def is_unwritten(path: Path, error: Exception | None = None) -> bool:
    """Whether a file is empty or has nothing but a header. `error` is what opening it raised."""
    if not isinstance(error, InputError | None) or not path.is_file():
        return False
    with path.open("rb") as file:
        content = file.read(_HEADER_BYTES + 1)
    if len(content) > _HEADER_BYTES:
        return False
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", "replace")
    if re.search(r"[\x00-\x08]", text):
        return isinstance(error, EmptyInputError)
    lines = [line for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and not text.endswith(("\n", "\r")):
        lines.pop()  # a first row that is half written
    if not lines:
        return True
    if any(_NUMBER.fullmatch(_DELIMITERS.split(line)[0]) for line in lines):
        return False
    cells = _DELIMITERS.split(lines[-1])
    if len(cells) == 1:
        return bool(_ONE_NAME.fullmatch(cells[0].strip()))
    return not any(map(_NUMBER.fullmatch, cells))
