"""Make one record of the Datasets of several files. Nothing is resampled."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from cnflow.channels.groups import CLOCK_STEPS, time_dims
from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.join.dataset import assemble
from cnflow.readers.options import how_to_give
from cnflow.readers.reading import distinct
from cnflow.readers.spelling.units import spelling_free
from cnflow.readers.tracks import DATETIME, able_to_miss

_COMPARED_SAMPLES = 64  # files that agree in this many first samples are copies of one run


@dataclass(eq=False)
class Part:
    """The variables of one file that lie along one time dimension."""

    file: str
    dim: str
    variables: dict[Any, xr.Variable]
    times: Any  # numpy or dask; sample numbers if the file has no times
    attrs: dict[str, Any] | None  # of the time coordinate, if there is one
    first: Any = None
    last: Any = None


# A stretch of time, as the rows that each file has in it; the file that counts comes first.
_Stretch = list[tuple[Part, slice]]


def combine(
    datasets: Sequence[xr.Dataset], rename: Callable[[list[Part], list[str]], None] | None = None
) -> xr.Dataset:
    """Join recordings along time, in whatever order they are given.

    Where files overlap, the one that starts later counts. A channel is missing where no file has
    it. Files with no times, or whose elapsed times each start from zero, follow one another in
    the order given. `rename` may first change the names in the parts, and add notes.
    """
    if not datasets:
        raise InputError("there is no recording to combine; give at least one")
    if len(datasets) == 1:
        return datasets[0]
    parts = [part for dataset in datasets for part in _parts(dataset)]
    if not parts:
        return datasets[0]
    ends = [(part.times[0], part.times[-1]) for part in parts]
    if any(isinstance(part.times, da.Array) for part in parts):
        # On this thread's own scheduler: a default cluster may be busy with our caller.
        (ends,) = dask.compute(ends, scheduler="synchronous")
    for part, (first, last) in zip(parts, ends, strict=True):
        part.first, part.last = first, last
    notes = _unique([note for each in datasets for note in _json(each.attrs, "cnflow_notes")])
    if rename is not None:
        rename(parts, notes)
    _check_alike(parts)
    inputs = _merged_json([each.attrs for each in datasets], "cnflow_inputs")
    groups = list(_groups(parts, notes))
    coordinates = _labels(datasets)
    variables: dict[Any, xr.Variable] = {}
    dims = distinct([_stem(stretches[0][0][0].dim) for _, stretches in groups])
    for dim, (names, stretches) in zip(dims, groups, strict=True):
        variables |= {name: _variable(name, dim, stretches, inputs) for name in names}
        if (axis := _axis(dim, stretches)) is not None:
            coordinates[dim] = axis
        if hidden := sum(rows.stop - rows.start for each in stretches for _, rows in each[1:]):
            notes.append(
                f"files overlap in {counted(hidden, 'row')}: for each channel there, "
                "the file that starts later is used"
            )
    order = _unique([name for part in parts for name in part.variables])
    return assemble({name: variables[name] for name in order}, coordinates, inputs, _unique(notes))


def _unique(items: list[Any]) -> list[Any]:
    return list(dict.fromkeys(items))


def _json(attrs: dict[Any, Any], key: str) -> list[Any]:
    return json.loads(attrs.get(key, "[]"))


def _merged_json(all_attrs: list[dict[Any, Any]], key: str) -> str:
    items = [json.dumps(item) for attrs in all_attrs for item in _json(attrs, key)]
    return f"[{', '.join(_unique(items))}]"


def _stem(dim: str) -> str:
    return "time" if dim.removeprefix("time_").isdigit() else dim


def _parts(dataset: xr.Dataset) -> Iterator[Part]:
    file = next((each["name"] for each in _json(dataset.attrs, "cnflow_inputs")), "a dataset")
    for dim in time_dims(dataset):
        variables = {n: v for n, v in dataset.data_vars.variables.items() if dim in v.dims}
        axis = dataset.variables.get(dim)
        if not variables or not dataset.sizes[dim]:
            continue
        if axis is None:
            yield Part(file, dim, variables, da.arange(dataset.sizes[dim]), None)
        else:
            times = axis.data.astype(DATETIME, copy=False) if axis.dtype.kind == "M" else axis.data
            yield Part(file, dim, variables, times, axis.attrs)


def _kind_of_time(part: Part) -> str:
    if part.attrs is None:
        return "no times"
    units = part.attrs.get("units", "no stated unit")
    return "dates" if part.times.dtype.kind == "M" else f"elapsed time in {units}"


def _check_alike(parts: list[Part]) -> None:
    """Joining unlike files would put a false step, or a false time, into the record."""
    seen: dict[Any, tuple[Part, str]] = {}
    for part in parts:
        facts: dict[Any, str] = {None: _kind_of_time(part)}
        for name, variable in part.variables.items():
            sizes = {dim: size for dim, size in variable.sizes.items() if dim != part.dim}
            facts[name, "shape"] = f"{name!r} with the further dimensions {sizes}"
            if units := variable.attrs.get("units"):
                facts[name, "units"] = f"{name!r} in units of {spelling_free(units)!r}"
        for key, fact in facts.items():
            other, other_fact = seen.setdefault(key, (part, fact))
            if fact != other_fact:
                raise InputError(
                    f"{part.file} has {fact}, but {other.file} has {other_fact}; open them "
                    "separately, or, if only the labels differ, give units or time_unit"
                )


def _labels(datasets: Sequence[xr.Dataset]) -> dict[Any, xr.Variable]:
    """The coordinates of the dimensions other than time, which must agree."""
    labels: dict[Any, xr.Variable] = {}
    for dataset in datasets:
        for name in dataset.coords.keys() & dataset.sizes.keys() - set(time_dims(dataset)):
            label = dataset.variables[name]
            if not labels.setdefault(name, label).equals(label):
                files = listed(each["name"] for each in _json(dataset.attrs, "cnflow_inputs"))
                raise InputError(
                    f"{files} has other {name!r} labels than the files before it; "
                    "open them separately"
                )
    return labels


def _groups(parts: list[Part], notes: list[str]) -> Iterator[tuple[list[Any], list[_Stretch]]]:
    """Sets of variables that can share a time axis, each with its stretches."""
    groups = by_owners(parts)
    if _follow_on(parts, groups):
        notes.append(
            "the files have no common clock: they follow one another in the order given; "
            f"if they are different sensors, give {how_to_give('overlap', 'separate')}"
        )
    together = _stretches(parts)
    if all(map(_one_clock, together)):
        yield _unique([name for part in parts for name in part.variables]), together
    else:
        yield from ((names, _stretches(list(own))) for own, names in groups.items())


def by_owners(parts: Iterable[Part]) -> dict[tuple[Part, ...], list[Any]]:
    """The names of the variables, under the parts that have them."""
    owners, groups = defaultdict(list), defaultdict(list)
    for part in parts:
        for name in part.variables:
            owners[name].append(part)
    for name, own in owners.items():
        groups[tuple(own)].append(name)
    return groups


def _follow_on(parts: list[Part], groups: Iterable[tuple[Part, ...]]) -> bool:
    """If the files' times each start afresh, move them so that one file follows another."""
    pairs = (pair for own in groups for pair in pairwise(own))
    if parts[0].times.dtype.kind in "mM" or not any(starts_afresh(*pair) for pair in pairs):
        return False
    free: dict[Any, Any] = {}  # when each variable's next sample is due
    for part in parts:
        length = len(part.times)
        step = 1 if part.attrs is None else (part.last - part.first) / max(length - 1, 1)
        due = [free[name] for name in part.variables if name in free]
        shift = max(due) - part.first if due else 0
        part.times = part.times + shift
        part.first, part.last = part.first + shift, part.last + shift
        if part.attrs is not None and CLOCK_STEPS in part.attrs:
            moved = np.array(_json(part.attrs, CLOCK_STEPS)) + shift
            part.attrs = part.attrs | {CLOCK_STEPS: json.dumps(moved.tolist())}
        free |= dict.fromkeys(part.variables, part.last + step)
    return True


def starts_afresh(earlier: Part, later: Part) -> bool:
    if later.attrs is None:
        return True
    step = (later.last - later.first) / max(len(later.times) - 1, 1)
    if later.first > earlier.last or max(earlier.first, later.first) > 2 * step:
        return False
    head = slice(min(_COMPARED_SAMPLES, len(earlier.times), len(later.times)))
    return not all(
        variable.isel({later.dim: head}).equals(earlier.variables[name].isel({earlier.dim: head}))
        for name, variable in later.variables.items()
        if name in earlier.variables
    )


def _stretches(parts: list[Part]) -> list[_Stretch]:
    """Cut time just before each file's first sample and just after its last."""
    waiting = sorted(parts, key=lambda part: (part.first, part.last, part.file))[::-1]
    cuts = sorted({(part.first, False) for part in parts} | {(part.last, True) for part in parts})
    position: dict[Part, int] = {}
    stretches = []
    for opening, closing in pairwise(cuts):
        while waiting and (waiting[-1].first, False) == opening:
            position[waiting.pop()] = 0
        stretch = []
        for part, start in reversed(list(position.items())):
            position[part] = stop = rows_before(part, *closing)
            if stop > start:
                stretch.append((part, slice(start, stop)))
            if stop == len(part.times):
                del position[part]
        if stretch:
            stretches.append(stretch)
    return stretches


def rows_before(part: Part, time: Any, inclusive: bool) -> int:
    if (time, inclusive) >= (part.last, True):
        return len(part.times)
    if isinstance(part.times, np.ndarray):
        return int(np.searchsorted(part.times, time, "right" if inclusive else "left"))
    before = part.times <= time if inclusive else part.times < time
    return int(before.sum().compute(scheduler="synchronous"))


def _one_clock(stretch: _Stretch) -> bool:
    """Whether every variable in the stretch is to be had at the times of its first file."""
    (top, rows), *below = stretch
    covered = set(top.variables)
    for part, own_rows in below:
        if not covered.issuperset(part.variables):
            own, times = part.times[own_rows], top.times[rows]
            if len(own) != len(times):
                return False
            if not dask.compute((own == times).all(), scheduler="synchronous")[0]:
                return False
            covered.update(part.variables)
    return True


def _joined(arrays: list[Any], axis: int = 0) -> Any:
    lazy = any(isinstance(array, da.Array) for array in arrays)
    return da.concatenate(arrays, axis) if lazy else np.concatenate(arrays, axis)


def _axis(dim: str, stretches: list[_Stretch]) -> xr.Variable | None:
    tops = [stretch[0] for stretch in stretches]
    all_attrs = [part.attrs for part, _ in tops if part.attrs is not None]
    if not all_attrs:
        return None
    attrs = dict(all_attrs[0])
    if (steps := _merged_json(all_attrs, CLOCK_STEPS)) != "[]":
        attrs[CLOCK_STEPS] = steps
    pieces = [_rows(part.times, 0, rows) for part, rows in tops]
    return xr.Variable(dim, _joined(pieces), attrs)


def _rows(array: Any, axis: int, rows: slice) -> Any:
    whole = rows.stop - rows.start == array.shape[axis]
    return array if whole else array[(slice(None),) * axis + (rows,)]


def _variable(name: Any, dim: str, stretches: list[_Stretch], inputs: str) -> xr.Variable:
    found = [next((each for each in s if name in each[0].variables), None) for s in stretches]
    owners = [part for part, _ in filter(None, found)]
    model = owners[0].variables[name]
    axis = model.dims.index(owners[0].dim)
    pieces = []
    for stretch, source in zip(stretches, found, strict=True):
        part, rows = source or stretch[0]
        if source is None:
            shape = (*model.shape[:axis], rows.stop - rows.start, *model.shape[axis + 1 :])
            full = np.full if model.chunks is None else da.full
            pieces.append(full(shape, np.nan, dtype=able_to_miss(model.dtype)))
        else:
            variable = part.variables[name]
            order = (*model.dims[:axis], part.dim, *model.dims[axis + 1 :])
            variable = variable if variable.dims == order else variable.transpose(*order)
            pieces.append(_rows(variable.data, axis, rows))
    units = next(filter(None, (part.variables[name].attrs.get("units") for part in owners)), "")
    dims = (*model.dims[:axis], dim, *model.dims[axis + 1 :])
    attrs = model.attrs | {"units": units, "cnflow_inputs": inputs}
    return xr.Variable(dims, _joined(pieces, axis), attrs)
