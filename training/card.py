"""The card beside the weights, which says how they were made."""

import json
import platform
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import torch

from training import batches, schedule
from training.model import Network, losses

_HELD_OUT = 100  # batches


def origin(seed: int) -> dict[str, Any]:
    """What a training starts from."""
    describe = ["git", "describe", "--always", "--dirty"]
    return {
        "command": "make train",
        "commit": subprocess.check_output(describe, text=True).strip(),
        "seed": seed,
        "steps": schedule.STEPS,
        "data": "training/simulator alone",
        "checkpoint": "the last step; no other is tried",
        "processor": f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}",
        "libraries": {"torch": str(torch.__version__), "numpy": np.__version__},
        "times_resumed": 0,
        "processor_seconds": 0,
    }


def write(card: dict[str, Any], network: Network, version: str, path: Path) -> None:
    """The card, with the weights' version and their losses on records that they never saw."""
    total = torch.zeros(3)
    for number in range(schedule.STEPS, schedule.STEPS + _HELD_OUT):
        arrays, sizes = batches.batch(card["seed"], number)
        rows = batches.Rows(*map(torch.as_tensor, arrays))
        with torch.no_grad():
            total += losses(network(rows, sizes), rows)
    means = [round(each / _HELD_OUT, 3) for each in total.tolist()]
    held_out = dict(zip(("places", "orders", "transitions"), means, strict=True))
    card = {"version": version, **card, "held_out_losses": held_out}
    path.write_text(json.dumps(card, indent=2) + "\n")
