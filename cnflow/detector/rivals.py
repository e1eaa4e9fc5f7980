"""Models without a knot: a polynomial, an S-curve and a random walk.

A model's *cost* is minus twice its log likelihood, plus a price for each parameter. It is infinite
unless the model fits down to the noise. Where none does, as in lags and ringing, no rival counts.
"""

import numpy as np

from cnflow.detector.parts import Parts

PRICE = 2.0  # Akaike's
BEND = 5.5  # what a spline pays beyond that if its curvature jumps, which imitates any gentle curve
# A walk turns somewhere by chance. A spline must gain this on it, and so much for each knot.
_WALK_FIRST, WALK_EACH = 10.0, 7.5
_NEARLY = 4.0  # times the noise's variance: a polynomial leaves no more of an S-curve
_SLACK, _SDS = 1.5, 3.0  # a misfit may exceed that of the noise, which is itself an estimate
_WALKS = 10 * 4.0 ** np.arange(1, 9)  # variances of a step, times the square of the samples
_STEEPEST_WALK = 0.1  # of the noise's variance; a steeper one would explain any faint step
_ONE_WAY = 0.6  # of its range, by which a stretch must rise or fall to be taken for an S-curve
_NARROWEST = 0.15  # of half the stretch; a briefer change is a rounded step
_FAVOUR = 9.0  # for the S-curve: it is common, and its iterations stop short of its best
_ITERATIONS = 10


def fits(misfits: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Whether these sums of squares, in units of the noise, are down to the noise."""
    freedom = np.maximum(freedom, 1)
    return misfits < _SLACK * (freedom + _SDS * np.sqrt(2 * freedom))


def costs(parts: Parts, misfits: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    count = np.count_nonzero(parts.counts, axis=1)[:, None]
    valid = fits(misfits, count - parameters) & (2 * parameters <= count + 2)
    return np.where(valid, misfits + PRICE * parameters, np.inf)


def polynomials(parts: Parts, terms: int) -> np.ndarray:
    """Chebyshev's, as columns."""
    u = parts.times
    columns = [np.ones_like(u), u]
    while len(columns) < terms:
        columns.append(2 * u * columns[-1] - columns[-2])
    return np.stack([(each[:, 0] + each[:, 1]) / 2 for each in columns], 1)


def may_fit(parts: Parts, misfits: np.ndarray) -> np.ndarray:
    """A quick test that spares most stretches of real machines. `misfits` are the polynomials'."""
    count = np.count_nonzero(parts.counts, axis=1)
    steepest = parts.misfits(polynomials(parts, 2), _STEEPEST_WALK)[0][:, -1]
    return (misfits[:, -1] < _NEARLY * count) | fits(steepest, count - 3)


def curve(parts: Parts, misfits: np.ndarray) -> np.ndarray:
    """The cost of the best smooth curve, given what `polynomials` leave."""
    polynomial = costs(parts, misfits, np.arange(1, misfits.shape[1] + 1)).min(1)
    return np.minimum(polynomial, _s_curve(parts, misfits) - _FAVOUR)


def walk(parts: Parts, knots: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """What so many `knots` must cost less than, to beat a random walk; and its step's variance."""
    rows, each = np.arange(len(parts.counts)), len(_WALKS)
    variances = _WALKS / parts.counts.sum(1)[:, None] ** 2
    many = parts.take(rows.repeat(each))
    misfits, determinants = many.misfits(polynomials(many, 2), variances.ravel())
    own = (costs(many, misfits, np.array([2, 3])).min(1) + determinants).reshape(-1, each)
    own[variances > _STEEPEST_WALK] = np.inf
    return own.min(1) - _WALK_FIRST - WALK_EACH * knots, variances[rows, own.argmin(1)]


def _s_curve(parts: Parts, misfits: np.ndarray) -> np.ndarray:
    """The cost of a logistic curve, which may be lopsided. Polynomials are bad at levelling off."""
    used, rows = parts.counts > 0, np.arange(len(parts.counts))
    first = parts.values[rows, used.argmax(1), None]
    rise = parts.values[rows, -1 - used[:, ::-1].argmax(1), None] - first
    values, result = np.where(used, parts.values - first, 0), np.full(len(rows), np.inf)
    one_way = np.abs(rise[:, 0]) > _ONE_WAY * np.ptp(values, axis=1)
    if not len(rows := rows[one_way & (misfits[:, -1] < _NEARLY * used.sum(1))]):
        return result
    parts, progress = parts.take(rows), (values[rows] / rise[rows]).clip(0, 1)
    share = parts.counts / parts.counts.sum(1, keepdims=True)
    centre = 1 - 2 * (share * progress).sum(1)
    width = 4 * (share * progress * (1 - progress)).sum(1)
    skew = np.zeros(len(rows))
    for _ in range(_ITERATIONS):  # Gauss-Newton: three columns move, stretch and skew it
        centre, width, skew = centre.clip(-1, 1), width.clip(_NARROWEST, 2), skew.clip(-0.7, 0.7)
        u = (parts.times - centre[:, None, None]) / width[:, None, None]
        tails, lean = np.sqrt(1 + u * u), skew[:, None, None]
        shape = np.tanh(u + lean * (tails - 1))
        slope = 1 - shape**2
        moved = slope * (1 + lean * u / tails)
        terms = [np.ones_like(u), shape, moved, moved * u, slope * (tails - 1)]
        columns = np.stack([*terms, slope * u * u * u, slope * (u * u) ** 2], 1).mean(2)
        weighted = columns[:, :5] * parts.counts[:, None]
        normal = weighted @ columns[:, :5].swapaxes(1, 2) + 1e-9 * np.eye(5)
        sizes = np.linalg.solve(normal, weighted @ parts.values[..., None])[..., 0]
        shift, stretch, turn = (sizes[:, 2:] / (sizes[:, 1:2] + 1e-300)).clip(-0.5, 0.5).T
        centre, width, skew = centre - width * shift, width * np.exp(-stretch), skew + turn
    own = costs(parts, parts.misfits(columns)[0], np.arange(1, 8))[:, 4:].min(1)
    result[rows] = np.where((width > _NARROWEST) & (np.abs(centre) + width / 3 < 1), own, np.inf)
    return result
