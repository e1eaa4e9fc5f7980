"""The detector on one channel: scan, judge, measure. Arrays in, arrays out."""
