"""The scheduled scan. To do more in each run, call it from a flow of your own."""

from cnflow.plant import scan_plant as scan

__all__ = ["scan"]
