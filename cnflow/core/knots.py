"""What the detector's stages hand to each other: candidates, rules and scratch space."""

from typing import NamedTuple

import numpy as np

from cnflow.compiled import Record
from cnflow.core.cells import CELLS_TYPE, MOST_COLUMNS
from cnflow.core.compete import BACKGROUND_DEGREE, FIT_TYPE, SHAPES

# A candidate's verdict. FAINT is significant, but a smooth curve would do nearly as well.
REJECTED, FAINT, SHARP = range(3)
ANY_ORDER = -1
CLOSE_FIT = 1.6  # residual variance over noise, below which a window hides no further knot
MISFIT_RATIO = 2.0  # the same; chance exceeds it in 1 of 500 windows
RESIDUAL_TO_WANDER = 30.0  # a random walk's variance over that of its residual is about 15
LEAST_FREEDOM = 12.0  # with fewer, the window's own residual bounds the noise better
# Evidence against smooth curves, in chi-square. Each parameter costs more than chance gains.
PARAMETER_PRICE = 3.0
SHARP_EVIDENCE = 16.0  # a smooth curve loses by this much about once in 10,000 windows at worst
OWN_EVIDENCE = 9.0  # what a faint knot must show by itself
LEAST_EVIDENCE = -12.0  # below this no neighbour can save a knot

KNOT_TYPE = np.dtype(
    [
        ("sample", "i8"),  # the first sample after the knot
        ("low", "i8"),  # the window that it was judged on
        ("high", "i8"),
        ("voted_low", "i8"),  # the window on which its row was voted in
        ("voted_high", "i8"),
        ("width", "i8"),  # samples on each side that the change itself takes
        ("merged_width", "i8"),  # the part of that which is known from merging its pieces
        ("covered_low", "i8"),  # the samples that the noise estimate leaves out for it
        ("covered_high", "i8"),
        ("shape", "i8"),
        ("degree", "i8"),  # of the background polynomial
        ("only", "i8"),  # the one order that it is on trial for, or ANY_ORDER
        ("verdict", "i8"),
        ("visits", "i8"),
        ("place", "f8"),
        ("rounding", "f8"),  # half the time that a rounded knot takes
        ("chi_square", "f8"),  # against the same background without the knot
        ("sharpness", "f8"),  # evidence against the best smooth curve
        ("plain_sharpness", "f8"),  # the same for the best knot on no background of its own
        ("wave_sharpness", "f8"),  # the same against one period of a sine
        ("roughness", "f8"),  # the residual of the most flexible smooth curve over the knot's
        ("pooled", "f8"),  # the mean of that over its row of like knots
        ("variance", "f8"),  # per sample, at the window's scale
        ("noise", "f8"),  # the same without the fit's own misfit
        ("colour", "f8"),  # the exponent of the noise; 0 is white
        ("excess", "f8"),  # the residual variance over the noise
        ("effect", "f8"),  # how far the knot moves the signal
        ("misfit", "?"),  # the residual is larger than the noise explains
        ("white", "?"),  # on short blocks the noise is white
        ("proven", "?"),  # was very sharp once
        ("significant", "?"),
        ("clean", "?"),  # some fair window round it holds the knot and white noise, nothing else
        ("provisional", "?"),  # judged by a milder noise estimate than the final one
        ("settled", "?"),  # has passed the final judgement
        ("stale", "?"),  # must be judged again
        ("failing", "?"),
        ("searched", "?"),  # the stretch before it holds no further knot
    ],
    align=True,
)


class Rules(NamedTuple):
    """The options, in the units of a `Series`."""

    threshold: float  # chi-square
    min_support: int
    max_support: int
    known_variance: float  # 0 where it is to be estimated
    blur: float  # if not 0, white noise of this variance is assumed wherever there is less
    cubic: bool  # whether order 3 is among the explanations
    provisional: bool  # whether knots may be missing still, which would pass for coloured noise
    min_severity: float
    spare_clean: bool  # whether a clean knot is kept below `min_severity`


# The window that is being examined. Variances are per sample.
WINDOW_TYPE = np.dtype(
    [
        ("count", "i8"),  # of its cells
        ("top", "i8"),  # the highest degree under a knot
        ("smooth_degree", "i8"),  # and that of the smooth rival
        ("origin", "f8"),  # its times run from -1 to 1 as (x - origin) / unit
        ("unit", "f8"),
        ("half_length", "f8"),  # the geometric mean of its two sides
        ("variance", "f8"),  # on blocks of b samples, noise is variance * (b / block) ** colour
        ("block", "f8"),
        ("colour", "f8"),
        ("freedom", "f8"),  # of that estimate
        ("mild", "f8"),  # the least that short or long blocks predict at the window's scale
        ("on_cells", "f8"),  # the noise at the scale of its cells
        ("noise", "f8"),  # and at its own
        ("least_noise", "f8"),
        ("residual", "f8"),  # the sum of squares that the chosen knot leaves
    ],
    align=True,
)

# Scratch space, since kernels do not allocate. As one record it is passed by one pointer.
WORK_TYPE = np.dtype(
    [
        ("window", WINDOW_TYPE),
        ("cells", CELLS_TYPE),
        ("squares", "f8", MOST_COLUMNS),  # what the polynomial of each degree leaves
        ("fits", FIT_TYPE, (BACKGROUND_DEGREE + 1, SHAPES)),
        ("trials", KNOT_TYPE, 4),
        ("numbers", "f8", (6, 256)),
    ],
    align=True,
)
Work = Record
