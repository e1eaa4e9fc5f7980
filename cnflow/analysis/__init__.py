"""The accessor's methods other than ``detect``: the paper itself, and what follows from knots."""
