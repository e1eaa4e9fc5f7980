"""Batch jobs deal the rows of one table out to files ``part-0``, ``part-1`` and so on."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.readers.join.combine import Part, by_owners
from cnflow.readers.time.timeline import SORTABLE_SAMPLES


def gather_dealt_rows(parts: list[Part], notes: list[str]) -> None:
    """Make one part of those in a folder whose times interleave, and never coincide."""
    folders = defaultdict(list)
    for part in parts:
        if Path(part.file).name.startswith("part-") and part.times.dtype.kind == "M":
            folders[Path(part.file).parent].append(part)
    for group, names in [item for own in folders.values() for item in by_owners(own).items()]:
        firsts, lasts = np.sort([(part.first, part.last) for part in group], axis=0).T
        too_long = sum(len(part.times) for part in group) > SORTABLE_SAMPLES
        if too_long or (firsts[1:] >= lasts[:-1]).all():
            continue
        times = np.concatenate([np.asarray(part.times) for part in group])
        if len(np.unique(times)) < len(times):
            continue
        order = np.argsort(times)
        variables = {name: _gathered(group, name, order) for name in names}
        whole = replace(group[0], variables=variables, times=times[order])
        whole.first, whole.last = firsts[0], lasts[-1]
        parts.insert(parts.index(group[0]), whole)
        notes.append("the rows of numbered parts interleave: they were sorted into one table")
    parts[:] = [part for part in parts if part.variables]


def _gathered(group: tuple[Part, ...], name: Any, order: np.ndarray) -> xr.Variable:
    dim, pieces = group[0].dim, []
    for part in group:
        variable = part.variables.pop(name)
        dims = [dim if each == part.dim else each for each in variable.dims]
        pieces.append(xr.Variable(dims, variable.data, variable.attrs))
    return xr.Variable.concat(pieces, dim).chunk(-1).isel({dim: order})
