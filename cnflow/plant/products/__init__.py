"""What a run makes of a machine's samples: knots, cycles, windows and findings."""
