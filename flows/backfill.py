"""The backfill: prefect deployment run cnflow-backfill/on-demand -p start=2024-03-01"""

from cnflow.plant import backfill_plant as backfill

__all__ = ["backfill"]
