"""What counts as a missing sample, beside NaN and infinity."""

# Instruments write 9.9e37 or ±1e38 for overload, and NetCDF 9.97e36 for cells never written.
OVERFLOW = 9e36
