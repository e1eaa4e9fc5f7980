"""Find files that hold different sensors under one channel name, and so must not be joined.

`open_recording` names such channels after their files. A plant cannot: the names would change as
files come, go and are renamed, and each knot would be stored again under every new name.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from cnflow.channels import axes
from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.plant.inputs.input import Input, Listing, Timeline, in_time
from cnflow.plant.inputs.opening import Files, UnreadableError
from cnflow.plant.inputs.survey import Survey
from cnflow.readers.join.combine import Part, combine
from cnflow.readers.join.sensors import tell_apart
from cnflow.readers.options import ReadOptions
from cnflow.results import spans

_IN_A_ROW = (
    "the files have no common clock, so new ones go behind all earlier ones; if they are different "
    "sensors, give each a [[machine]] of its own"
)
_SHARED_TIME = 0.25  # of either file; a smaller overlap is a seam between successive files
_RUNS_COMPARED = 256
_RIVALS = 2  # compared with each file, of the dozens that a rolling export overlaps


def of_one_sensor(listing: Listing, survey: Survey, files: Files) -> Listing:
    """Leave out the new files whose channels would be spliced with another sensor's."""
    options = ReadOptions.checked(files.options)
    new = [each for each in listing.present if survey.is_new(each)]
    if options.overlap == "splice" or not new:
        return listing
    pairs = list(_clashing(new, listing.present, files.open, options))
    refused = [each for each, _ in pairs]
    clash: Sequence[Input] = pairs[0] if pairs else ()
    runs = sorted(survey.places.fresh_runs.intersection(new), key=in_time)
    if any(each.shift for each in runs):
        first = (files.recording(each.name, each.fingerprint) for each in runs[:_RUNS_COMPARED])
        # Runs that begin at rest would pass for simultaneous; names and lengths must decide.
        unlike = (xr.full_like(each, i, np.float32) for i, each in enumerate(first))
        if are_different_sensors(unlike, options):
            refused, clash = [*refused, *runs], runs
        else:
            files.log.notes[_IN_A_ROW] = None
    files.log.failures += [refusal(clash, len(refused))] if clash else []
    return listing.without(refused)


def _clashing(
    new: Iterable[Input],
    present: Sequence[Input],
    opened: Callable[[Input], xr.Dataset],
    options: ReadOptions,
) -> Iterator[tuple[Input, Input]]:
    """Each new file that covers the time of another with different samples, and that other."""
    timeline = Timeline(present)
    for each in new:
        rivals = [other for other in timeline.rivals(each) if is_more_than_a_seam(each, other)]
        rivals.sort(key=lambda o: abs(o.start - each.start) + abs(o.end - each.end))
        for other in rivals[:_RIVALS]:
            with suppress(InputError, OSError, UnreadableError):  # which the analysis will name
                pair = opened(each), opened(other)
                # Stray stamps make two files seem to share times that they do not.
                least = axes.SHORT_GAP * max(each.step, other.step)
                if times := _shared_times(axes.unbroken(pair[0]), axes.unbroken(pair[1]), least):
                    low, high = times[0][0], spans.after(times[-1][1])
                    if are_different_sensors([axes.between(d, low, high) for d in pair], options):
                        yield each, other
                        break


def is_more_than_a_seam(one: Input, other: Input) -> bool:
    return bool(_shared_times(one.stretches, other.stretches, 0))


def are_different_sensors(recordings: Iterable[xr.Dataset], options: ReadOptions) -> bool:
    """Whether `open_recording` would refuse to join their channels of one name."""
    different = False

    def judge(parts: list[Part], notes: list[str]) -> None:
        nonlocal different
        names = {name for part in parts for name in part.variables}
        try:
            tell_apart(options, parts, notes)
        except InputError as error:
            different = error.__cause__ is None  # it found no names; a bad read has a cause
        else:
            different = names != {name for part in parts for name in part.variables}

    with suppress(InputError, OSError):
        combine(list(recordings), judge)
    return different


def refusal(clash: Sequence[Input], left_out: int) -> str:
    files = sorted(each.name for each in clash)
    channels = Counter(name for each in clash for name in each.variables)
    return (
        f"{files[0]} and {files[-1]} have different samples of "
        f"{listed(name for name, n in channels.items() if n > 1)} at the same time "
        f"({counted(left_out, 'new file')} left out); give each sensor's files a [[machine]] of "
        'its own; if they are one signal, add overlap = "splice", or timezone if its clock was '
        "put back"
    )


def _shared_times(
    ours: Sequence[spans.Span], theirs: Sequence[spans.Span], least: float
) -> list[spans.Span]:
    """The common stretches that last at least `least`; none if they are only a seam."""
    common = [(low, high) for low, high in spans.common(ours, theirs) if high - low >= least]
    enough = _SHARED_TIME * min(spans.length(ours), spans.length(theirs))
    return common if spans.length(common) > enough else []
