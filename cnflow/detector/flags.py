"""The bits of a knot's ``quality``."""

NEAR_GAP = 1  # a gap in the samples cut the fit short on one side
ACROSS_GAP = 2  # the change happened somewhere inside a gap
NEAR_END = 4  # an end of the record cut the fit short on one side
ROUNDED = 8  # the change takes several samples, is rounded or overshoots
COMPOUND = 16  # a higher derivative jumps at the same instant

MEANINGS = {
    NEAR_GAP: "near_gap",
    ACROSS_GAP: "across_gap",
    NEAR_END: "near_end",
    ROUNDED: "rounded",
    COMPOUND: "higher_derivative_jumps_too",
}
