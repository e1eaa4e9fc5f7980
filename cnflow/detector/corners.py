"""Candidates that need no network: where two lines or two parabolas fit far better than a curve.

Each open slot of each level is the middle of a window of ten blocks. The window's own residuals
are its noise, so neither the noise's colour nor a crowd of knots can hide a corner.
"""

import numpy as np
from scipy.ndimage import median_filter

from cnflow.compiled import inner, kernel
from cnflow.detector import resolution
from cnflow.detector.choice import CANDIDATE_TYPE, is_new, joined
from cnflow.detector.pyramid import CELL, HELD, NOISE, OWN, PATCH, RANGE, Level
from cnflow.detector.scan import Rows
from cnflow.paper.coupling import triangulate

_SIDE, _QUINTIC = 5, 6  # blocks; terms
_STANDING_OUT = 5.0  # standard deviations of the level's noise, by which a window is no line
_BETTER = 8.0  # how much less two lines must leave than one, or two parabolas than two lines
_LUCK = 4.0  # parabolas have so little freedom left that they must be this much sharper
# The *sharpness* is the variance that a quintic leaves, over that which the two pieces leave.
_SHARP, _BLUNT = 12.0, 2.0
_ROW = 8  # neighbours on each side
_SHARP_IN_A_ROW, _MOST_IN_A_ROW = 1.5, 5.0  # what they need on average; the most that one counts
_FURTHEST_IN_A_ROW = 32  # blocks from one to the next, on average
_FAINTEST = 80.0  # variances that a line leaves of the faintest corner in a row
_MOST_COLOUR = 100.0  # times the variance of a block of white noise
_CHANCE = 10.0  # a window may show this much less than the true variance
_ROUNDING, _MANY_DIGITS = 1.5, 32  # digits: what rounding leaves of a line; a range that has many
# `size` is the root of what one line leaves. The `gaps` between the pieces are in value, slope and
# curvature, in a block's time.
_FOUND_TYPE = np.dtype(
    [
        ("slot", "i8"),
        ("size", "f8"),
        ("sharpness", "f8"),
        ("variance", "f8"),
        ("noise", "f8"),
        ("gaps", "f8", 3),
    ]
)


def search(levels: list[Level], packed: list[Rows], scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The sharp candidates, each from the finest level that shows it; and all the blunt ones."""
    sharp = np.zeros(0, CANDIDATE_TYPE)
    blunt, spreads = [sharp], np.zeros(len(levels[0].times))
    scratch = np.empty((2, _QUINTIC + 1, 2 * _SIDE))
    for level, rows in zip(levels, packed, strict=True):
        misfits = np.empty((CELL * len(rows.cells), 2))
        found = np.empty(len(misfits) // 2, _FOUND_TYPE)
        blocks = level.means, level.times, spreads
        count = _search(*blocks, level.patches, scale, rows.cells, misfits, scratch, found)
        if count:
            found, is_sharp = _sorted_out(found[:count])
            new = _candidates(found, level.block)
            is_sharp &= _is_down_to_noise(found, new, levels[0], scale)
            blunt.append(new[~is_sharp])
            if (is_sharp := is_sharp & is_new(sharp, new)).any():
                size, new = found["size"][is_sharp], new[is_sharp]
                digit = resolution.last_digit(resolution.near(levels[0].means, new["sample"]))
                rounding = (size < _ROUNDING * digit) & (_MANY_DIGITS * digit < RANGE / scale)
                sharp = joined(sharp, new[~rounding])
        if half := len(spreads) // 2 * 2:  # the variance of the times within each next block
            gaps = level.times[1:half:2] - level.times[:half:2]
            spreads = (spreads[:half:2] + spreads[1:half:2]) / 2 + gaps**2 / 4
    return sharp, np.concatenate(blunt)


def _sorted_out(found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that are at least blunt, and which of them are sharp."""
    close = np.flatnonzero(np.diff(found["slot"]) < _SIDE - 1)
    found = np.delete(found, close + (np.diff(found["variance"])[close] > 0))
    # Of many windows, some fit too well by chance. The level's noise shows that, unless knots
    # crowd and pass for noise; and then the windows at the next knots do.
    floor = np.minimum(
        found["noise"] / 2, median_filter(np.pad(found["variance"], 3, "reflect"), 7)[3:-3]
    )
    found["sharpness"] *= np.minimum(found["variance"] / floor, 1)
    # Faint corners, which one window cannot tell from waves, are plain in a row.
    logs = np.log(found["sharpness"].clip(1 / _MOST_IN_A_ROW, _MOST_IN_A_ROW) / _SHARP_IN_A_ROW)
    in_a_row = np.convolve(logs, np.ones(2 * _ROW + 1))[_ROW:-_ROW] > _ROW / 2
    slots = np.pad(found["slot"], _ROW, "edge")
    in_a_row &= slots[2 * _ROW :] - slots[: -2 * _ROW] < 2 * _ROW * _FURTHEST_IN_A_ROW
    in_a_row &= found["size"] ** 2 > _FAINTEST * np.maximum(floor, found["variance"])
    kept = in_a_row | (found["sharpness"] > _BLUNT)
    return found[kept], (in_a_row | (found["sharpness"] > _SHARP))[kept]


def _is_down_to_noise(
    found: np.ndarray, candidates: np.ndarray, finest: Level, scale: float
) -> np.ndarray:
    """Whether what the pieces leave is next to nothing, or could be the samples' noise."""
    block, is_step = candidates["block"], candidates["orders"].argmax(1) == 0
    at = (candidates["sample"] // PATCH)[:, None] + np.arange(-2, 3)
    near = finest.patches[at.clip(0, len(finest.patches) - 1)]
    # Where one side of a step holds a value exactly, the mean shows none of the other's noise.
    is_held = is_step & (near[..., HELD].max(1) == 1)
    logs = np.where(is_held, near[:, [0, -1], OWN].max(1), -np.inf)
    sd = np.exp2(np.maximum(near[:, 2, NOISE], logs), dtype=float) / scale
    return found["variance"] < _MOST_COLOUR * sd**2 / block + (1e-3 * found["size"]) ** 2


def _candidates(found: np.ndarray, block: int) -> np.ndarray:
    candidates = np.zeros(len(found), CANDIDATE_TYPE)
    candidates["sample"], candidates["block"] = found["slot"] * block, block
    candidates["probability"], candidates["variance"] = 1, _CHANCE * block * found["variance"]
    # The order is the lowest derivative whose gap a shift of the knot by a block cannot close.
    value, slope, bend = np.abs(found["gaps"]).T
    order = np.where(value > slope + bend, 0, 1 + (slope < 2 * bend))
    candidates["orders"][:, :3] = np.where(order[:, None] == np.arange(3), 0.7, [0.13, 0.17, 0])
    return candidates


@inner
def _piece(
    y: np.ndarray, x: np.ndarray, spreads: np.ndarray, first: int, count: int, origin: int
) -> tuple[float, float, float, float, float, float, float]:
    """What a line and a parabola leave of some blocks, and their coefficients at `origin`."""
    su = sw = sv = uu = uw = ww = uv = wv = vv = 0.0
    start, level = x[origin] if len(x) else float(origin), y[origin]
    for i in range(np.uint64(first), np.uint64(first + count)):
        u, spread = (x[i] - start, spreads[i]) if len(x) else (np.int64(i) - start, 0.0)
        w, v = u * u + spread, y[i] - level
        su, sw, sv, uu, uw = su + u, sw + w, sv + v, uu + u * u, uw + u * w
        ww, uv, wv, vv = ww + w * w, uv + u * v, wv + w * v, vv + v * v
    u, w, v = su * (1 / count), sw * (1 / count), sv * (1 / count)
    uw, uv, per_uu = uw - su * w, uv - su * v, 1 / (uu - su * u)
    slope, lean = uv * per_uu, uw * per_uu
    ww, wv = ww - sw * w - lean * uw, wv - sw * v - lean * uv
    line, bend, rounding = vv - sv * v - slope * uv, wv / ww, 1e-14 * vv + 1e-300
    tangent = slope - bend * lean
    return (
        abs(line) + rounding, abs(line - bend * wv) + rounding,
        v - slope * u, slope, v - tangent * u - bend * w, tangent, bend,
    )  # fmt: skip


@inner
def _even(y: np.ndarray, first: int) -> tuple[float, float]:
    """What `_piece` leaves of five blocks on an even clock, from their orthogonal polynomials."""
    middle = y[np.uint64(first + 2)]
    a, b = y[np.uint64(first)] - middle, y[np.uint64(first + 1)] - middle
    c, d = y[np.uint64(first + 3)] - middle, y[np.uint64(first + 4)] - middle
    parabola = (d - a - 2 * (c - b)) ** 2 * (1 / 10) + (a + d - 4 * (b + c)) ** 2 * (1 / 70)
    parabola += 1e-14 * (a * a + d * d) + 1e-300
    return parabola + (2 * (a + d) - b - c) ** 2 * (1 / 14), parabola


@kernel
def _search(
    y: np.ndarray,
    x: np.ndarray,
    spreads: np.ndarray,
    patches: np.ndarray,
    scale: float,
    cells: np.ndarray,
    misfits: np.ndarray,
    scratch: np.ndarray,
    found: np.ndarray,
) -> int:
    """Fill `found` with the slots at which pieces fit best, and return how many there are."""
    for row in range(len(cells)):
        for at in range(CELL * row, CELL * (row + 1)):
            slot = CELL * (cells[row] - row) + at
            misfits[at, 0] = misfits[at, 1] = np.inf
            if 0 <= slot <= len(y) - _SIDE:
                misfits[at, 0], misfits[at, 1] = (
                    _piece(y, x, spreads, slot, _SIDE, slot)[:2] if len(x) else _even(y, slot)
                )
    for at in range(len(misfits) - 1, _SIDE - 1, -1):  # from one side's misfits to both sides'
        row, left = at // CELL, (at - _SIDE) // CELL
        joins = 0.0 if cells[row] - cells[left] == row - left else np.inf
        misfits[at, 0] += misfits[at - _SIDE, 0] + joins
        misfits[at, 1] += misfits[at - _SIDE, 1] + joins
    count = 0
    for at in range(2 * CELL, len(misfits) - 2 * CELL):
        curved = int(misfits[at, 0] > _BETTER * misfits[at, 1])
        own, slot = misfits[at, curved], CELL * cells[at // CELL] + at % CELL
        near = min(misfits[at - 1, curved], misfits[at + 1, curved])
        far = min(misfits[at - 2, curved], misfits[at + 2, curved])
        if not (own <= near and own * (_LUCK if curved else 1.0) < far):
            continue
        line = _piece(y, x, spreads, slot - _SIDE, 2 * _SIDE, slot)[0]
        if not line > _BETTER * own or (count and slot - found[count - 1].slot < 2):
            continue
        noise = (np.exp2(patches[slot // PATCH, NOISE]) / scale) ** 2
        if line > _STANDING_OUT**2 * noise:
            new, count = found[count], count + 1
            new.slot, new.size, new.noise = slot, np.sqrt(line), noise
            new.variance = (own + 1e-14 * line) / (6 - 2 * curved)
            quintic = _describe(y, x, spreads, slot, curved, scratch, new.gaps)
            new.sharpness = quintic / 4 / new.variance / (_LUCK if curved else 1.0)
    return count


@inner
def _describe(
    y: np.ndarray,
    x: np.ndarray,
    spreads: np.ndarray,
    slot: int,
    curved: int,
    scratch: np.ndarray,
    gaps: np.ndarray,
) -> float:
    """Set the pieces' `gaps` midway between their blocks, and return what a quintic leaves."""
    first, unit, back = slot - _SIDE, 1.0, 1.0
    if len(x):
        unit, back = (x[slot + _SIDE - 1] - x[first]) / (2 * _SIDE - 1), x[slot] - x[slot - 1]
    left, right = (
        _piece(y, x, spreads, first, _SIDE, slot),
        _piece(y, x, spreads, slot, _SIDE, slot),
    )
    value, slope, bend = left[2] - right[2], left[3] - right[3], 0.0
    if curved:
        value, slope, bend = left[4] - right[4], left[5] - right[5], left[6] - right[6]
    gaps[0] = value - back / 2 * (slope - back / 2 * bend)
    gaps[1], gaps[2] = (slope - back * bend) * max(unit, back), bend * max(unit, back) ** 2
    columns, factor = scratch[0], scratch[1]
    for j in range(2 * _SIDE):
        u, spread = float(j - _SIDE), 0.0
        if len(x):
            u, spread = (x[first + j] - x[slot]) / unit, spreads[first + j] / unit**2
        columns[_QUINTIC, j], lower, power = y[first + j] - y[slot], 0.0, 1.0
        for k in range(_QUINTIC):
            columns[k, j] = power
            lower, power = power, u * power + k * spread * lower
    triangulate(columns, _QUINTIC, 2 * _SIDE, factor)
    return factor[_QUINTIC, _QUINTIC]
