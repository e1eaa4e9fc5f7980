"""One module for each vendor's layout of a text table. Its ``read`` gives a table, or None."""

from cnflow.readers.dialects import (
    blocks,
    listed_names,
    mtconnect,
    plain,
    point_key,
    row_per_day,
    settings_beside,
    tag_index,
    toa5,
)
from cnflow.readers.table import Table
from cnflow.readers.text.head import Head

# The first that knows a file reads it.
DIALECTS = (
    toa5,
    mtconnect,
    settings_beside,
    row_per_day,
    tag_index,
    blocks,
    listed_names,
    point_key,
)


def table_of(head: Head) -> Table:
    """With ``header_row``, the user has said where the names are."""
    dialects = DIALECTS if head.reading.options.header_row is None else (blocks,)
    return next(filter(None, (each.read(head) for each in dialects)), None) or plain.read(head)
