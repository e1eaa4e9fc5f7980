"""When a period is made again without some of its samples, keep what was known of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.plant import axes, seams, spans
from cnflow.plant.grid import Period
from cnflow.plant.inputs import Input
from cnflow.plant.period import Analysis, valid_samples
from cnflow.plant.results import Result
from cnflow.plant.seams import Cuts
from cnflow.plant.spans import Span
from cnflow.results.columns import Columns
from cnflow.results.layout import ANY_CHANNEL, ticks
from cnflow.tiling.channels import channel_groups

Lost = Mapping[Input, list[Span]]

_HALF_GAP_SD = 3**0.5  # a change across a gap is equally likely anywhere in it
_COUNTS = ["samples_used", "samples_missing"]
_FRESH_SHARE = 1 / 8  # of a support: so near to changed samples, the new detection knows better


def without_false_gaps(new: Analysis, lost: Lost) -> Analysis:
    """To a detection, lost samples look like a gap, and the knots in them like one across it."""
    knots = new.columns.knots
    times, half_gaps = ticks(knots["time"]), _HALF_GAP_SD * seams.sd_ticks(knots)
    false = np.zeros(len(knots), bool)
    for row in np.flatnonzero(seams.across_gap(knots)):
        gap = (times[row] - half_gaps[row], times[row] + half_gaps[row])
        false[row] = bool(spans.clipped(_lost_of(knots["channel_name"].iloc[row], lost), *gap))
    return Analysis(new.columns._replace(knots=knots[~false]), new.steps)


def held_cuts(new: Cuts, earlier: Result | None, lost: Lost) -> Cuts:
    """A cut does not move over lost samples: their knots could not follow it to the other side."""
    border = new[ANY_CHANNEL]
    old = earlier.cuts if earlier and earlier.stop == border else {}
    cuts = dict(new)
    for name in {*old, *new}:
        places = old.get(name, border), new.get(name, border)
        if spans.clipped(_lost_of(name, lost), min(places), max(places)):
            cuts[name] = places[0]
    return {name: cut for name, cut in cuts.items() if cut != border or name == ANY_CHANNEL}


def _lost_of(channel: str, lost: Lost) -> list[Span]:
    names = {channel, channel.partition("[")[0]}
    holders = (each for each in lost if not names.isdisjoint(each.variables))
    return spans.united(span for each in holders for span in lost[each])


@dataclass(frozen=True)
class Salvage:
    earlier: Result
    old: Columns  # its table
    lost: Lost
    inputs: list[Input]  # those of the new detection

    def added_to(
        self, new: Analysis, data: xr.Dataset, period: Period, max_support: int
    ) -> Analysis:
        """Within a support of lost samples the old knots stand, since they saw both sides."""
        knots, channels, axis_units = new.columns
        seen = spans.united(span for each in self.earlier.inputs for span in each.covered)
        changed = set(self.inputs).difference(self.earlier.inputs)
        fresh = spans.united(span for each in changed for span in each.covered)
        all_lost = spans.united(span for times in self.lost.values() for span in times)
        if own_lost := spans.clipped(all_lost, period.start, period.stop):
            still_here = _counts(data, spans.clipped(seen, period.start, self.earlier.stop))
            channels, missed = self._recounted(channels, still_here)
            later = ticks(knots["time"]) > own_lost[0][0]
            skipped = later * missed[knots["channel_name"]].to_numpy()
            knots = knots.assign(sample=knots["sample"] + skipped)
        zones = {}
        for name in channels.index:
            support = max_support * new.steps.get(name, new.steps[ANY_CHANNEL])
            zones[name] = self._zones(name, support, fresh)
        knots = seams.spliced(self.old.knots, knots, zones, spans.without(fresh, seen), new.steps)
        return Analysis(Columns(knots, channels, axis_units), new.steps)

    def _zones(self, channel: str, support: float, fresh: list[Span]) -> list[Span]:
        lost = _lost_of(channel, self.lost)
        near = spans.without(
            spans.widened(lost, support), spans.widened(fresh, _FRESH_SHARE * support)
        )
        return spans.united([*lost, *near])

    def _recounted(
        self, channels: pd.DataFrame, still_here: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.Series]:
        """The channels' rows with the lost samples counted in, and how many those are."""
        before = self.old.channels.set_index("channel_id", drop=False)
        missed = before[_COUNTS].sub(still_here, fill_value=0).clip(lower=0).astype(np.int64)
        missed = missed.reindex(channels.index, fill_value=0)
        channels = channels.assign(**(channels[_COUNTS] + missed))
        both = channels.index.intersection(before.index)
        for name, outer in (("channel_start", np.fmin), ("channel_end", np.fmax)):
            ends = outer(channels.loc[both, name].to_numpy(), before.loc[both, name].to_numpy())
            channels.loc[both, name] = ends
        return pd.concat([channels, before.drop(both)]), missed.sum(axis=1)


def _counts(data: xr.Dataset, times: list[Span]) -> pd.DataFrame:
    """Each channel's valid and missing samples at these times."""
    all_rows = [axes.rows_between(data, *span) for span in times]
    counts: dict[str, tuple[int, int]] = {}
    for group in channel_groups(data):
        own = [rows[group.dim] for rows in all_rows]
        valid = np.zeros(len(group.names), int) + sum(valid_samples(group, rows) for rows in own)
        total = sum(rows.stop - rows.start for rows in own)
        counts |= {
            name: (n, total - n) for name, n in zip(group.names, np.asarray(valid), strict=True)
        }
    return pd.DataFrame.from_dict(counts, "index", columns=_COUNTS)
