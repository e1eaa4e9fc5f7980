"""Knot tables on disk: one file, or a plant's results folder."""

from cnflow.results.folder import open_knots
from cnflow.results.netcdf import write_knots

__all__ = ["open_knots", "write_knots"]
