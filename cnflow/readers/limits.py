"""Limits, set above what plants export, so that a wrong or hostile file is refused quickly."""

from cnflow.errors import InputError

MAX_LINE_BYTES = 2**22
MAX_COLUMNS = 20_000  # a spreadsheet ends at 16,384
MAX_PACKING = 500  # unpacked over packed size; measurements pack by 3 to 50
ALWAYS_UNPACKED_BYTES = 2**26  # up to this size any ratio is allowed
LAZY_LEEWAY = 100  # times both of these, for what is never unpacked whole


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"it has over {MAX_COLUMNS:,} columns or tags, which is the limit; "
            "export fewer at a time, with one row per sample"
        )


def check_unpacked_size(unpacked: int, packed: int, leeway: int = 1) -> None:
    if unpacked > leeway * max(ALWAYS_UNPACKED_BYTES, MAX_PACKING * packed):
        raise InputError(
            f"it unpacks to over {leeway * MAX_PACKING:,} times its size, which is the limit; "
            "if it is a real recording, save it uncompressed"
        )
