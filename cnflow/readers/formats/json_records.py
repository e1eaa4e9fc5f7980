"""Find the records in JSON documents, wherever a web service has put them."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.reading import Reading, distinct
from cnflow.readers.spelling.cells import Kind, kind_of
from cnflow.readers.spelling.names import is_key_name, is_time_name

Record = dict[str, str]

SERIES = "name of the series"  # a field that says which list a record came from
_DEEPEST = 16
_LONGEST_LIST = 16  # longer ones in a record are spectra or bursts, and not channels
_TIME = re.compile(r"\d{4}-\d\d-\d\d|/Date\(|1\d{9}(\d{3})*(\.\d+)?$")
_PAIRS: dict[tuple[bool, ...], list[str]] = {  # by which cells are times
    (True, False): ["time", "value"],
    (True, True): ["time", "value"],
    (False, True): ["value", "time"],
}
_OWN_TIME = ("time", "timestamp", "ts", "datetime")
_NEXT_PAGE = re.compile(r"(^|\.)(nextLink|__next|Links\.Next)$")


def records_in(documents: Iterable[Any], reading: Reading) -> Iterator[Record]:
    for document in documents:
        yield from _records(document, {}, reading)


def _records(node: Any, outer: Record, reading: Reading, depth: int = 0) -> Iterator[Record]:
    """A record that holds lists of records gives those, with the labels above them."""
    if isinstance(node, list) and depth < _DEEPEST:
        for each in _as_records(node, None):
            yield from _records(each, outer, reading, depth + 1)
    if not isinstance(node, dict):
        return
    fields, lists = dict[str, str](), dict[str, list[Any]]()
    _flatten(node, "", fields, lists, reading)
    if lists:
        lists = _with_samples(lists, reading)
        labels = _labels(fields, _has_times(lists), reading)
        for name, items in lists.items():
            own = labels | ({SERIES: name.rpartition(".")[2]} if len(lists) > 1 else {})
            yield from _records(items, _under(outer, own), reading, depth + 1)
    elif fields.get("status") == "error" and "error" in fields:
        raise InputError(f"its query failed with {fields['error'][:200]!r}; export it again")
    else:
        yield _under(outer, fields) if outer else fields


def _flatten(
    node: Any, prefix: str, fields: Record, lists: dict[str, list[Any]], reading: Reading
) -> None:
    """Sort what a record holds into single `fields`, and `lists` of further records."""
    if isinstance(node, dict) and (rows := _of_columns(node)):
        lists[prefix.rstrip(".")] = rows
        node = {
            key: value for key, value in node.items() if key not in rows[0] and not _TIME.match(key)
        }
    for key, value in node.items() if isinstance(node, dict) else enumerate(node, 1):
        name = f"{prefix}{key}"
        if isinstance(value, str | bool):
            fields[name] = str(value)
        elif not value:
            continue
        elif isinstance(value, list) and (records := _as_records(value, node)):
            lists[name] = records
        elif name.count(".") < _DEEPEST and (
            isinstance(value, dict) or len(value) <= _LONGEST_LIST
        ):
            _flatten(value, f"{name}.", fields, lists, reading)
        else:
            reading.note(f"skipped {name[:60]!r}, which is a long list or nested too deeply")


def _as_records(items: list[Any], parent: Any) -> list[Any]:
    """Records, rows under the names in ``columns``, or pairs of a time and a value; else none."""
    if not any(isinstance(each, list) for each in items):
        return [each for each in items if isinstance(each, dict)]
    rows = [each for each in items if isinstance(each, list)]
    if any(isinstance(each, dict) for each in rows[0]):  # a list of records for each series
        return (
            [each for row in rows for each in row if isinstance(each, dict)] if not parent else []
        )
    names = parent.get("columns") if isinstance(parent, dict) else None
    if not isinstance(names, list):
        times = [bool(_TIME.match(str(cell))) for cell in rows[0]]
        names = _PAIRS.get(tuple(times), [])
    records = [dict(zip(map(str, names), row, strict=False)) for row in rows] if names else []
    index = parent.get("index") if isinstance(parent, dict) else None  # as pandas splits a frame
    if isinstance(index, list) and _has_times(index):
        return [{"time": time} | each for time, each in zip(index, records, strict=False)]
    return records


def _of_columns(node: dict[str, Any]) -> list[Any]:
    """The records under keys that are times, or of lists of one length beside a list of times."""
    if len(node) > 1 and all(map(_TIME.match, node)):
        return [{"time": k} | (v if isinstance(v, dict) else {"value": v}) for k, v in node.items()]
    if list not in map(type, node.values()):
        return []
    own = {k: v for k, v in node.items() if isinstance(v, list) and v and isinstance(v[0], str)}
    length = next((len(v) for k, v in own.items() if is_time_name(k)), 0)
    own = {k: v for k, v in node.items() if isinstance(v, list) and len(v) == length > 1}
    return [dict(zip(own, row, strict=True)) for row in zip(*own.values(), strict=True)]


def _with_samples(lists: dict[str, list[Any]], reading: Reading) -> dict[str, Any]:
    """Beside lists whose records have times, the others describe the data."""
    timed = {name: items for name, items in lists.items() if _has_times(items[0])}
    if len(lists) > 1 and not timed:
        raise InputError(
            f"its JSON has lists of records in {listed(lists)}, and none has times; "
            "export one record to a line"
        )
    if timed and (others := lists.keys() - timed.keys()):
        reading.note(f"skipped lists with no times: {listed(sorted(others))}")
    return timed or lists


def _has_times(node: Any, depth: int = 0) -> bool:
    if depth > _DEEPEST or not isinstance(node, dict | list):
        return isinstance(node, str) and bool(_TIME.match(node))
    return any(
        _has_times(each, depth + 1)
        for each in (node.values() if isinstance(node, dict) else node[:2])
    )


def _labels(fields: Record, are_timed: bool, reading: Reading) -> Record:
    """What the records below inherit. Numbers above them only count or describe them."""
    if any(map(_NEXT_PAGE.search, fields)):
        reading.note("it is one page of a longer answer; save the further pages beside it")
    # Prometheus and InfluxDB name a series by all its labels together.
    if own := sorted(name for name in fields if name.startswith(("metric.", "tags."))):
        return {SERIES: ".".join(fields[key].strip() for key in ["name", *own] if key in fields)}
    if any(name.lower() in _OWN_TIME for name in fields) and not are_timed:
        return fields  # the record is a sample itself
    return {name: v for name, v in fields.items() if kind_of(v) is Kind.TEXT or is_key_name(name)}


def _under(outer: Record, own: Record) -> Record:
    return dict(zip(distinct(outer, own), outer.values(), strict=True)) | own
