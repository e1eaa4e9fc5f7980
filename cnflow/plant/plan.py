"""Which periods a machine has, given its record and the results that already exist."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from cnflow.plant import spans
from cnflow.plant.grid import Grid, Period
from cnflow.plant.inputs import Catalogue, Input
from cnflow.plant.recent import Recent
from cnflow.plant.results import Result
from cnflow.plant.seams import Cuts
from cnflow.plant.spans import Span
from cnflow.plant.window import lost_spans
from cnflow.results.layout import ANY_CHANNEL, Tick


def periods(
    grid: Grid, catalogue: Catalogue, recent: Recent, results: Mapping[Tick, Result]
) -> list[Period]:
    """The grid's periods, except that a result is neither merged nor split where samples are gone.

    Knots that cannot be found again thus never have to move from one file to another.
    """
    planned = grid.starts()
    starts = set(planned)
    for start, stop in pairwise([*sorted(results), np.inf]):
        if any(each in catalogue.gone for each in catalogue.overlapping(start, stop)):
            starts.add(start)
            for border in planned[bisect_right(planned, start) : bisect_left(planned, stop)]:
                lost = lost_spans(catalogue, recent, border, min(stop, results[start].stop))
                if not lost.keys().isdisjoint(results[start].inputs):
                    starts.remove(border)
    borders = [*sorted(starts), np.inf, np.inf]
    return [
        grid.margins(start, stop, next_stop, catalogue.overlapping(start, stop))
        for start, stop, next_stop in zip(borders, borders[1:], borders[2:], strict=False)
    ]


def is_final(
    period: Period, earlier: Result | None, inputs: list[Input], lost: Mapping[Input, list[Span]]
) -> bool:
    """Whether all samples are lost at the times that the period's result answers for."""
    stop = max([period.stop, *(earlier.cuts.values() if earlier else [])])
    return not any(
        spans.without(spans.clipped(each.stretches, period.start, stop), lost.get(each, []))
        for each in inputs
    )


def first_cuts(period: Period, before: Result | None) -> Cuts:
    """Where a period's knots begin: where those of the last result `before` it end."""
    if before is None or before.stop < period.start:
        return {ANY_CHANNEL: period.start}
    if before.stop > period.start:  # it could not be made again, and still reaches in here
        return {ANY_CHANNEL: max(period.start, before.end)}
    return before.cuts
