"""Which candidates the fit confirms, each in the room that its neighbours leave."""

import numpy as np

from cnflow.detector.choice import CANDIDATE_TYPE
from cnflow.detector.flags import ROUNDED
from cnflow.detector.measure import RESULT_TYPE
from cnflow.detector.prepared import Channel
from cnflow.detector.readings import read

# A candidate with its fit, which may be `due` for measuring. It is `programmed` if it was proved
# amid the exact pieces of a programme.
KNOT_TYPE = np.dtype(
    [*CANDIDATE_TYPE.descr, ("fit", RESULT_TYPE), ("standing", "i1")]
    + [(name, "?") for name in ("due", "programmed")],
    align=True,
)
# Standings. A final knot is not measured again.
CANDIDATE, PROVED, FINAL = range(3)

SHARP, _SHARP_IF_ROUNDED = 20.0, 100.0  # of a fit's own evidence
_MOVES = 2  # rounds in which an exact fit may move its candidate, and so its neighbours' room


def unmeasured(candidates: np.ndarray) -> np.ndarray:
    knots = np.zeros(len(candidates), KNOT_TYPE)
    knots[list(CANDIDATE_TYPE.names or ())], knots["due"] = candidates, True
    return knots


def without(knots: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """The others, of which those that gain room are due."""
    knots["due"] |= beside(dropped)
    return knots[~dropped]


def is_beyond_doubt(knots: np.ndarray) -> np.ndarray:
    """A fit that leaves out a transition has an easy task, and needs more evidence."""
    rounded = knots["fit"]["quality"] & ROUNDED > 0
    sharp = knots["fit"]["evidence"] > np.where(rounded, _SHARP_IF_ROUNDED, SHARP)
    return sharp | (knots["standing"] == PROVED)


def beside(marked: np.ndarray) -> np.ndarray:
    padded = np.concatenate([[False], marked, [False]])
    return padded[:-2] | padded[2:]


def confirm(channel: Channel, knots: np.ndarray, limit: float, patient: bool = True) -> np.ndarray:
    """Measure the knots that are due, until all have a significance of `limit`.

    One that fails is dropped, and its neighbours are measured again in the room that it leaves.
    One that is beyond doubt keeps its last fit instead.
    Unless `patient`, there are two rounds, and only plain readings with no second chance.
    """
    samples, closest, moves = len(channel.y), channel.options.min_support, _MOVES
    while len(due := np.flatnonzero(knots["due"] & (knots["standing"] != FINAL))):
        fits, new = knots["fit"], read(channel, knots, due, limit, patient)
        room = np.diff(np.concatenate([[0], knots["sample"], [samples]]))
        shift = new["sample"] - knots["sample"][due]
        inside = (closest - room[due] <= shift) & (shift <= room[due + 1] - closest)
        taken = (new["significance"] >= limit) & inside | ~is_beyond_doubt(knots[due])
        fits[due[taken]] = new[taken]

        failed = fits["significance"] < limit
        at = np.where(failed, knots["sample"], fits["sample"])
        failed |= np.minimum(at, samples - at) < closest
        close = np.flatnonzero(np.diff(at) < closest)
        standing, significance = np.diff(knots["standing"]), np.diff(fits["significance"])
        failed[close + (np.where(standing, standing, significance)[close] < 0)] = True
        moved = fits["exact"] & (np.abs(at - knots["sample"]) > knots["block"]) & (moves > 0)
        moved &= knots["standing"] != FINAL
        moved[close] = moved[close + 1] = False
        knots["sample"][moved], moves = at[moved], moves - 1

        knots["due"] = failed | moved | beside(moved)
        if patient:  # of neighbours that have both failed, the more probable gets another chance
            rank = np.pad(np.where(failed, knots["probability"], np.inf), 1, constant_values=np.inf)
            failed &= (rank[1:-1] <= rank[:-2]) & (rank[1:-1] < rank[2:])
        knots = without(knots, failed)
        knots["due"] &= patient | (knots["fit"]["evidence"] > 0) & (moves > 0)
    return knots
