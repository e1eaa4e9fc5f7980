"""An example of a flow that the event ``cnflow.knots.detected`` starts. Put your alarm here."""

from pathlib import Path
from urllib.parse import quote

import numpy as np
from prefect import flow

import cnflow
from cnflow.plant import store_knots

SHORTLIST = 10


@flow(name="cnflow-on-knots")
def list_severe_knots(results: str, machine: str, since: str) -> Path | str:
    """Keep a machine's most severe recent knots in a file of their own."""
    knots = cnflow.open_knots(results, machine=machine, start=since)
    worst = np.sort(np.argsort(-knots["severity"].values)[:SHORTLIST])
    path = f"{results}/shortlists/{quote(machine, safe='')}.nc"  # `results` may be a URL
    return store_knots(knots.isel(knot=worst), path)
