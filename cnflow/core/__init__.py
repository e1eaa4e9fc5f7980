"""The numerics: arrays in, arrays out, with numpy, scipy and numba only."""
