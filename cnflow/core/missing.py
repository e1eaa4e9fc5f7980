"""What counts as a missing sample, beside NaN and infinity."""

# Instruments and NetCDF write values from here up for "overflow" and "never written".
OVERFLOW = 9e36
