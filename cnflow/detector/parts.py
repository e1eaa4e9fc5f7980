"""Stretches of a channel, reduced to a few dozen means each, on which models are compared.

Every array has a row for each stretch, so that many small fits are done in one call.
"""

from typing import NamedTuple

import numpy as np

from cnflow.compiled import kernel
from cnflow.detector import pyramid
from cnflow.detector.prepared import Channel
from cnflow.paper.coupling import triangulate

_PER_PIECE = 12
_ROBUST = 2.0  # a variance above this times the level's own comes from sharp bends, not noise
_REACH = 2  # times `max_support`
_COLOUR_LEVEL, _COLOURED = 3, 2.0  # blocks of 8 samples; times the variance that white noise has


class Parts(NamedTuple):
    """Times run from -1 to 1, and values are in units of the white noise."""

    counts: np.ndarray  # of samples; 0 for a part that is not needed
    times: np.ndarray  # two for each part, at which a cubic has its mean over the part
    values: np.ndarray

    def take(self, rows: np.ndarray) -> "Parts":
        return Parts(*(each[rows] for each in self))

    def misfits(
        self, columns: np.ndarray, walk: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the first 1, 2, 3 ... `columns` leave, and the log determinant of the noise.

        The noise is white, plus a random walk with the variance `walk` for each sample.
        """
        terms, walk = columns.shape[1], walk * np.ones(len(columns))
        columns = np.concatenate([columns, self.values[:, None]], 1)
        factors, determinants = np.empty((len(walk), terms + 1, terms + 1)), np.zeros(len(walk))
        _factorise(columns, self.counts, walk, factors, determinants)
        squares = factors[:, 1:, -1] ** 2
        squares[:, -1] = factors[:, -1, -1]
        return squares[:, ::-1].cumsum(1)[:, ::-1], determinants


class Surroundings(NamedTuple):
    """The stretch round a knot, as far as its second neighbours."""

    parts: Parts
    places: np.ndarray  # of the knot before, the next one and the knot itself
    orders: np.ndarray  # of these; -1 for one that is out of reach
    colour: np.ndarray  # a part's noise has at most this times the variance of white noise

    def take(self, rows: np.ndarray) -> "Surroundings":
        return Surroundings(self.parts.take(rows), *(each[rows] for each in self[1:]))


def whole_record(channel: Channel, block: int) -> tuple[Parts, np.ndarray]:
    """In equal blocks; and the times of the borders between them."""
    edges = np.arange(0, len(channel.y) + 1, block)[None]
    parts, start, unit = _reduced(channel, edges, edges.shape[1] - 1)
    borders = (channel.x[edges[0, 1:-1] - 1] + channel.x[edges[0, 1:-1]]) / 2
    return parts, (borders - start[0]) / unit[0] - 1


def surroundings(channel: Channel, fits: np.ndarray, which: np.ndarray) -> Surroundings:
    """Of the knots `which` of `fits`."""
    at, reach = fits["sample"][which], _REACH * channel.options.max_support
    ends = np.pad(fits["sample"], 2, constant_values=(0, len(channel.y)))
    ends = ends[which[:, None] + np.arange(5)].clip(at[:, None] - reach, at[:, None] + reach)
    edges = ends[:, :-1, None] + np.diff(ends)[..., None] * np.arange(_PER_PIECE) // _PER_PIECE
    edges = np.column_stack([edges.reshape(len(which), -1), ends[:, -1]])
    parts, start, unit = _reduced(channel, edges, _PER_PIECE)

    three = np.array([-1, 1, 0])
    within = (ends[:, 2 + three] > ends[:, :1]) & (ends[:, 2 + three] < ends[:, -1:])
    three = (which[:, None] + three).clip(0, len(fits) - 1)
    places, orders = (
        (fits["place"][three] - start) / unit - 1,
        np.where(within, fits["order"][three], -1),
    )

    noises = pyramid.variances(channel.levels[: _COLOUR_LEVEL + 1], at, channel.scale)[:, 0]
    level = np.log2(parts.counts.mean(1).clip(1)).astype(int).clip(max=noises.shape[1] - 1)
    colour = noises[np.arange(len(which)), level] / noises[:, 0]
    return Surroundings(parts, places, orders, np.where(colour > _COLOURED, 2 * colour, 1))


def _reduced(
    channel: Channel, edges: np.ndarray, per_piece: int
) -> tuple[Parts, np.ndarray, np.ndarray]:
    """The parts between `edges`, of which each `per_piece` make a piece; and their time's frame."""
    x, counts = channel.x, np.diff(edges).astype(float)
    sums = np.zeros((4, *counts.shape))
    _sum(x, channel.y, channel.levels[0].bends[pyramid.MARGIN :], edges, per_piece, sums)
    mean, square, value = sums[:3] / np.maximum(counts, 1)
    start, unit = x[edges[:, :1]], (x[edges[:, -1:] - 1] - x[edges[:, :1]]) / 2 + 1e-300
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    times = np.stack([mean - spread, mean + spread], 1) / unit[..., None] - 1

    # Second differences of white noise have six times its variance. Those at a knot are left out.
    bends = np.maximum(np.diff(edges[:, ::per_piece]) - 2, 0).sum(1)
    white = sums[3].sum(1) / (6 * np.maximum(bends, 1) * channel.scale**2)
    robust = pyramid.variances(channel.levels[:1], edges[:, edges.shape[1] // 2], channel.scale)
    white = np.minimum(white, _ROBUST * robust[:, 0, 0])
    sd = channel.options.noise_sd or np.sqrt(white)[:, None] + 1e-9 * pyramid.RANGE / channel.scale
    return Parts(counts, times, value / sd), start, unit


@kernel
def _sum(
    x: np.ndarray,
    y: np.ndarray,
    bends: np.ndarray,
    edges: np.ndarray,
    per_piece: int,
    sums: np.ndarray,
) -> None:
    """Of each part's times, their squares, its values and its squared bends."""
    for k in range(len(edges)):
        start, level = x[edges[k, 0]], y[edges[k, 0]]
        for part in range(sums.shape[2]):
            piece = part - part % per_piece
            first, last = edges[k, piece], edges[k, piece + per_piece] - 1
            time = square = value = bend = 0.0
            for i in range(np.uint64(edges[k, part]), np.uint64(edges[k, part + 1])):
                time, square = time + (x[i] - start), square + (x[i] - start) ** 2
                value += y[i] - level
                bend += np.float64(bends[i]) ** 2 * (first < np.int64(i) < last)
            sums[0, k, part], sums[1, k, part] = time, square
            sums[2, k, part], sums[3, k, part] = value, bend


@kernel
def _factorise(
    columns: np.ndarray,
    counts: np.ndarray,
    walk: np.ndarray,
    factors: np.ndarray,
    determinants: np.ndarray,
) -> None:
    """Whiten the columns by a Kalman filter that follows the walk, and factorise them."""
    for k in range(len(columns)):
        own, levels, doubt = columns[k], factors[k, 0], 0.0
        for j in range(len(own)):
            levels[j] = 0
        for part in range(counts.shape[1]):
            count = counts[k, part]
            doubt += walk[k] * count / 2
            ratio = 1 + count * doubt  # of the innovation's variance to that of the white noise
            weight, gain = np.sqrt(count / ratio), 1 - 1 / ratio
            for j in range(len(own)):
                innovation = own[j, part] - levels[j]
                own[j, part], levels[j] = weight * innovation, levels[j] + gain * innovation
            doubt = doubt / ratio + walk[k] * count / 2
            determinants[k] += np.log(ratio) if walk[k] else 0.0
        triangulate(own, len(own) - 1, counts.shape[1], factors[k])
