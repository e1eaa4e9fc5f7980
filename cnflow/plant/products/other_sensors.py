"""Keep another sensor's file from passing for the correction of one that is gone."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from os.path import splitext

import numpy as np

from cnflow.channels import axes, blocks
from cnflow.channels.groups import channel_groups
from cnflow.plant.inputs.input import Input, Listing, Timeline
from cnflow.plant.inputs.opening import Files
from cnflow.plant.inputs.sensors import is_more_than_a_seam, refusal
from cnflow.plant.store import ledger
from cnflow.plant.store.folder import Store
from cnflow.plant.store.ledger import Entry
from cnflow.results import spans
from cnflow.results.layout import ticks
from cnflow.results.packed import Copy
from cnflow.workers.share import Workers

_COMPARED_ROWS = 2**16
_FEWEST_BLOCKS, _AGREEING = 2, 0.2  # a correction leaves at least this share of blocks alone


def without_other_sensors(
    listing: Listing, files: Files, store: Store, workers: Workers
) -> Listing:
    """Leave out the new files that have none of the samples of a deleted one under another name."""
    entries = store.in_order()
    if files.options.get("overlap") == "splice" or not (pairs := list(_suspects(listing, entries))):
        return listing

    def comparing(new: Input, gone: Input) -> partial[bool]:
        low, high = max(new.start, gone.start), min(new.end, gone.end)
        near = (each for each in entries if each.start <= high and each.stop > low)
        entry = max(near, key=lambda each: each.knots, default=entries[0])
        return partial(
            _differs, files.for_task([new.name]), new, gone, entry, store.copy(entry.name)
        )

    differ = list(workers.map(comparing(*each) for each in pairs))
    clashes = list(compress(pairs, differ))
    files.log.failures += [refusal(clashes[0], len(clashes))] if clashes else []
    return listing.without(new for new, _ in clashes)


def _suspects(listing: Listing, entries: Sequence[Entry]) -> Iterator[tuple[Input, Input]]:
    known = set(ledger.known_inputs(entries))
    gone = Timeline(known.difference(listing.present))
    for new in (each for each in listing.present if each not in known):
        rivals = [
            e for e in gone.rivals(new) if e.reading == new.reading and is_more_than_a_seam(new, e)
        ]
        # A new version, a conversion to another format or a renamed file.
        if rivals and not any(
            splitext(e.name)[0] == splitext(new.name)[0] or e.fingerprint == new.fingerprint  # noqa: PTH122
            for e in rivals
        ):
            yield new, rivals[0]


def _differs(files: Files, new: Input, gone: Input, entry: Entry, stored: Copy) -> bool:
    """Round the stored knots, since sensors at rest all read alike."""
    columns, seen = ledger.read_content(entry, stored)
    low, high = max(new.start, gone.start, entry.start), min(new.end, gone.end, entry.reach)
    times, reach = ticks(columns.knots["time"]), type(low)(_COMPARED_ROWS / 2 * new.step)
    middle = min(times[(times >= low) & (times <= high)].tolist(), default=low)
    low, high = max(low, middle - reach), spans.after(min(high, middle + reach))
    for group in channel_groups(axes.between(files.open(new), low, high).compute()):
        now = blocks.by_channel(blocks.tally(group, reach or 1, seen))
        stamps, rows = ticks(group.axis), group.values.values.reshape(len(group.names), -1)
        for name, row in zip(group.names, rows, strict=True):
            if name not in seen or not len(row) or not ledger.has_channel(gone.variables, name):
                continue
            own, compared = seen[name], blocks.compare(seen[name], now[name], reach or 1, [], [])
            moves = np.cumsum(np.abs(np.diff(row, prepend=row[0])) > 0)
            lively = np.interp(own["last"], stamps, moves) > np.interp(own["first"], stamps, moves)
            changed, absent = (
                spans.distance(own["first"], each) == 0
                for each in (compared.corrected, compared.absent)
            )
            same = np.sum(lively & ~changed & ~absent)
            if changed.sum() >= _FEWEST_BLOCKS and same < _AGREEING * (same + changed.sum()):
                return True
    return False
