"""A Delta table keeps the files that it has replaced. Its log says which ones count."""

import io
import json
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import unquote

from cnflow.errors import InputError
from cnflow.readers.reading import naming

LOG = "_delta_log"
Entries = dict[str, Callable[[], bytes]]  # the files in that folder, each with a way to read it
_ENTRY = re.compile(r"(\d{20})\.(json|checkpoint(\.\d+\.\d+)?\.parquet)")


def current_files(log: object, entries: Entries) -> set[str]:
    """Their paths from the table's folder."""
    files: dict[str, Any] = {}
    with naming(log):
        for action in _actions(entries):
            if added := action.get("add"):
                files[added["path"]] = added.get("deletionVector")
            # A commit may add a file again with other rows deleted, and remove its former self.
            elif (gone := action.get("remove")) and files.get(gone["path"]) == gone.get(
                "deletionVector"
            ):
                files.pop(gone["path"], None)
        if any(files.values()):
            raise InputError(
                "this Delta table marks deleted rows in vectors, which cnflow does not read; "
                "run REORG TABLE ... APPLY (PURGE), or export it as Parquet"
            )
    return set(map(unquote, files))


def _actions(content: Entries) -> Iterator[dict[str, Any]]:
    """Those of the last checkpoint, and of the commits since."""
    import pyarrow.parquet as pq

    entries = sorted(filter(_ENTRY.fullmatch, content))
    last = max((int(name[:20]) for name in entries if name.endswith(".parquet")), default=-1)
    commits = [name for name in entries if name.endswith(".json") and int(name[:20]) > last]
    if [int(name[:20]) for name in commits] != list(range(last + 1, last + 1 + len(commits))):
        raise InputError("this Delta table's log lacks commits; copy it again, or export Parquet")
    for name in (name for name in entries if name.startswith(f"{last:020}.checkpoint")):
        yield from pq.read_table(io.BytesIO(content[name]()), columns=["add"]).to_pylist()
    for name in commits:
        yield from map(json.loads, filter(bytes.strip, content[name]().splitlines()))
