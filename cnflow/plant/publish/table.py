"""All of a plant's knots, cycles, drifts and findings as Parquet files, made from its results.

Every file of a folder has the same columns. The machine is one of them and no hive partition,
whose readers would take the name 007 for a number.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from cnflow.errors import InputError, OptionError
from cnflow.plant.inputs.sources import BESIDE_THE_TABLE
from cnflow.results import layout
from cnflow.results.copies import local_copy
from cnflow.results.export import in_microseconds
from cnflow.results.findings import DECISIONS, FINDINGS, Condition, findings_table
from cnflow.results.folder import machine_folders
from cnflow.results.layout import Tick, digest, ticks
from cnflow.results.migrations import period_arrays
from cnflow.results.packed import Copy, DamagedError
from cnflow.results.stored_cycles import DRIFT, cycle_files, lives
from cnflow.results.table import FORMAT_VERSION, KNOT_VARIABLES
from cnflow.storage import remote
from cnflow.storage.atomic import replacing
from cnflow.storage.paths import Place
from cnflow.storage.urls import Url
from cnflow.workers.share import Workers

_INDEX = "_sources.json"  # readers of Parquet pass over names that begin so
_COUNTS = ("sample", "channel_index")  # they hold only within one joined table
_KNOT_COLUMNS = ["knot_id", *(name for name in KNOT_VARIABLES if name not in _COUNTS)]
_HIVE_SIGNS = str.maketrans({"=": "%3D"})


class _Part(NamedTuple):
    sources: list[Path]
    make: Callable[[list[Copy]], pa.Table]
    end: Tick = np.inf


def refresh_table(results: Path, table: Place, workers: Workers) -> None:
    if isinstance(table, Url) and table.text.rstrip("/").count("/") < 3:
        raise OptionError(f"{table} is a whole bucket; name a folder in it")
    knots, cycles, drifts, findings = parts = [dict[str, _Part]() for _ in BESIDE_THE_TABLE]
    for machine, folder in machine_folders(results).items():
        name = folder.name.translate(_HIVE_SIGNS)
        name = f"%5F{name[1:]}" if name.startswith("_") else name
        months = defaultdict(list)
        for start, path in layout.period_files(folder):
            months[_stem(start)[: 7 if isinstance(start, int) else None]].append(path)
        for month, paths in months.items():
            knots[f"{name}/{month}.parquet"] = _Part(paths, partial(_knots, machine))
        for (_, life), (end, _) in pairwise([*lives(folder), (np.inf, folder)]):
            about = {"machine": machine, "life": life.name}
            for start, path in cycle_files(life):
                part = _Part([path], partial(_cycles, about, end), end)
                cycles[f"{name}/{life.name}_{_stem(start)}.parquet"] = part
            if (path := life / DRIFT).exists():
                drifts[f"{name}/{life.name}.parquet"] = _Part([path], partial(_drifts, about))
        if (folder / FINDINGS).exists():
            sources = [folder / FINDINGS, *sorted((folder / DECISIONS).glob("[!.]*.json"))]
            make = partial(_findings, findings_table({machine: Condition.stored(folder)}))
            findings[f"{name}/findings.parquet"] = _Part(sources, make)
    for ending, own in zip(BESIDE_THE_TABLE, parts, strict=True):
        _keep(table.with_name(table.name + ending), own, workers)


def _stem(start: Tick) -> str:
    return layout.period_name(start).removesuffix(".nc")


def _keep(folder: Place, parts: Mapping[str, _Part], workers: Workers) -> None:
    """Write the parts that are missing or stale, and delete those that were ours and are no more.

    The index notes each file's size too, since two runs may write the file and it in turns.
    """
    sizes, index = _sizes(folder), dict[str, Any]()
    if _INDEX in sizes:
        with suppress(ValueError), local_copy(folder / _INDEX) as path:
            index = json.loads(path.read_bytes())
    stamps = {name: _stamp(part) for name, part in parts.items()}
    stale = [name for name in parts if index.get(name) != [stamps[name], sizes.get(name)]]
    if not stale and index.keys() == parts.keys():
        return
    if parts.keys() - index.keys():  # or a killed run would leave files that nobody deletes
        _write_index(folder, dict.fromkeys(parts) | index)
    tasks = (
        partial(_parquet, parts[n].make, [Copy(str(p), p.read_bytes()) for p in parts[n].sources])
        for n in stale
    )
    for name, content in zip(stale, workers.map(tasks), strict=True):
        with replacing(folder / name) as temporary:
            index[name] = [stamps[name], temporary.write_bytes(content)]
    for place in (folder / name for name in (index.keys() - parts.keys()) & sizes.keys()):
        place.unlink(missing_ok=True) if isinstance(place, Path) else remote.delete(place)
    _write_index(folder, {name: index[name] for name in parts})


def _sizes(folder: Place) -> dict[str, int]:
    if isinstance(folder, Path):
        return {name: int(state.split()[0]) for name, state in remote.local_states(folder).items()}
    return {name: info["size"] for name, info in remote.listing(folder).items()}


def _stamp(part: _Part) -> str:
    stats = [(path.name, (stat := path.stat()).st_size, stat.st_mtime_ns) for path in part.sources]
    return digest([stats, part.end, FORMAT_VERSION])


def _write_index(folder: Place, index: Mapping[str, Any]) -> None:
    with replacing(folder / _INDEX) as temporary:
        temporary.write_text(json.dumps(index))


def _parquet(make: Callable[[list[Copy]], pa.Table], sources: list[Copy]) -> bytes:
    try:
        pq.write_table(make(sources), file := BytesIO(), compression="zstd")
    except DamagedError as error:
        raise InputError(
            f"{error} is damaged; delete it, and the next run makes it again"
        ) from None
    return file.getvalue()


def _knots(machine: str, sources: list[Copy]) -> pa.Table:
    periods = []
    for each in sources:
        with each.opened() as path, layout.opened(path) as file:
            periods.append(period_arrays(file)[0])
    columns = {name: np.concatenate([each[name] for each in periods]) for name in _KNOT_COLUMNS}
    return _rows({"machine": machine}, columns, "time")


def _cycles(about: Mapping[str, str], end: Tick, sources: list[Copy]) -> pa.Table:
    """A row for each cycle and feature, since machines and lives differ in their features."""
    table = sources[0].table("cycles").transpose("cycle", "feature", ...)
    table = table.isel(cycle=ticks(table["start"]) < end)
    cycle, feature = np.indices(table["value"].shape, np.int32).reshape(2, -1)
    columns = {name: table[name].values[cycle] for name in ("start", "duration", "oddness", "odd")}
    for name in ("feature", "feature_units"):
        labels, codes = np.unique(table[name].values.astype(str), return_inverse=True)
        columns[name] = pa.DictionaryArray.from_arrays(codes.astype(np.int32)[feature], labels)
    return _rows(about, columns | {"value": table["value"].values.ravel()}, "start")


def _drifts(about: Mapping[str, str], sources: list[Copy]) -> pa.Table:
    variables = sources[0].table("drift").drop_vars("end").variables.items()
    return _rows(about, {str(n): v.values for n, v in variables if v.dims == ("drift",)}, "onset")


def _findings(table: xr.Dataset, sources: list[Copy]) -> pa.Table:
    return pa.table({str(name): _column(each.values) for name, each in table.variables.items()})


def _column(values: Any) -> Any:
    if not isinstance(values, np.ndarray):
        return values
    return (
        pa.array(values.tolist(), pa.string())
        if values.dtype.kind in "OUT"
        else in_microseconds(values)
    )


def _rows(about: Mapping[str, str], columns: dict[str, Any], time: str) -> pa.Table:
    """Times that are no dates go into the column ``position``."""
    times, own = in_microseconds(columns[time]), columns[time].dtype.kind
    both = {"M": pa.nulls(len(times), pa.timestamp("us")), "f": pa.nulls(len(times), pa.float64())}
    both[own] = pa.array(times)
    arrays = {name: pa.repeat(text, len(times)) for name, text in about.items()}
    for name, values in (columns | {time: both["M"], "position": both["f"]}).items():
        arrays[name] = _column(values)
    return pa.table(arrays)
