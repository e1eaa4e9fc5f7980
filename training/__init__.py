"""The simulator of machines, and the training of the detector's network on it."""
