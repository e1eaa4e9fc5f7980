"""The paper's coupled fit, its errors and peak rule, and the spline: arrays in, arrays out."""
