"""Random recordings with known knots: events, on a background, in noise, through a sensor.

To teach the detector something new, add a function to the table of its kind, and train again.
"""
