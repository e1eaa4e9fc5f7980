"""The paper's Monte Carlo experiment: how well are the two knots of its test curve placed?"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import cnflow  # noqa: F401
from benchmarks.figures import Figure
from benchmarks.signals import Case, draws, pairs, paper_bump

RUNS = 10_000
SUPPORT = 110  # for `peaks`; the paper gives none
# The paper's mean error of each knot, and the half-width of its 95 % interval from 10,000 runs.
PUBLISHED = [(5.59e-4, 2.05e-4), (-4.62e-4, 1.94e-4)]


def measure(runs: int = RUNS) -> Iterator[Figure]:
    cases = list(draws(paper_bump, runs))
    data = xr.DataArray([each.values for each in cases], {"time": cases[0].time}, ("run", "time"))
    bounds = cramer_rao(cases[0])
    for k, (mean, margin) in enumerate(PUBLISHED):
        yield Figure(f"knot {k + 1}: Cramér-Rao bound", bounds[k])
        yield Figure(f"knot {k + 1}, paper: mean error", mean)
        yield Figure(
            f"knot {k + 1}, paper: sd that its interval implies", margin / 1.96 * RUNS**0.5
        )
    yield from _figures("peaks", data.cn.peaks(2, SUPPORT), cases, bounds, has_targets=False)
    yield from _figures("detect", data.cn.detect(order=2), cases, bounds, has_targets=True)


def cramer_rao(case: Case) -> np.ndarray:
    """The least sd of unbiased places, where the quadratic spline is unknown too."""
    beyond = np.maximum(np.subtract.outer(case.time, case.places), 0)
    slopes = np.hstack([2 * case.delta_t * beyond, beyond**2, np.vander(case.time, 3)])
    return case.noise_sd * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes))[: case.places.size])


def _figures(
    method: str, knots: xr.Dataset, cases: list[Case], bounds: np.ndarray, has_targets: bool
) -> Iterator[Figure]:
    def target(limit: float) -> float | None:
        return limit if has_targets else None

    firsts = np.searchsorted(knots["channel_index"].values, np.arange(1, len(cases)))
    errors = np.full((len(cases), len(bounds)), np.nan)
    for row, case, found in zip(errors, cases, np.split(knots["time"].values, firsts), strict=True):
        true, hit = pairs(case, found)
        row[true] = found[hit] - case.places[true]
    matched = np.isfinite(errors)
    yield Figure(f"{method}: share of knots found", matched.mean(), at_least=target(0.99))
    yield Figure(
        f"{method}: false knots per run", (knots.sizes["knot"] - matched.sum()) / len(cases)
    )
    for k, (published, _) in enumerate(PUBLISHED):
        error, title = errors[matched[:, k], k], f"knot {k + 1}, {method}"
        standard_error = error.std() / error.size**0.5
        limit = target(abs(published) + 2 * standard_error)
        yield Figure(f"{title}: mean error", error.mean(), limit and -limit, limit)
        yield Figure(f"{title}: half-width of its 95 % interval", 1.96 * standard_error)
        yield Figure(f"{title}: sd", error.std())
        yield Figure(f"{title}: sd over the bound", error.std() / bounds[k], at_most=target(1.2))
