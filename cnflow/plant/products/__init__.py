"""What a run makes of a machine's samples: knots and cycles."""
