"""Train the network from nothing: ``python -m training``. A stopped run carries on."""

import argparse
import time
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cnflow.detector.network import WEIGHTS
from training import batches, card, export, schedule
from training.model import Network, losses
from training.optimiser import Soap


def train(seed: int, checkpoint: Path) -> tuple[Network, dict[str, Any]]:
    """The trained network, and the record of its training."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    network = Network()
    optimiser = Soap(network.parameters())
    parts: list[Any] = [network, optimiser]
    done, record = 0, card.origin(seed)
    if checkpoint.exists():
        done, record, states = torch.load(checkpoint)
        record["times_resumed"] += 1
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    batch = lru_cache(schedule.ROUND_BATCHES)(partial(batches.batch, record["seed"]))
    for first in range(done, schedule.STEPS, schedule.ROUND_STEPS):
        start, steps = time.process_time(), range(first, first + schedule.ROUND_STEPS)
        recent = [_learn(network, optimiser, k, *batch(schedule.batch_number(k))) for k in steps]
        record["processor_seconds"] += round(time.process_time() - start)
        print(f"step {steps.stop}: losses {np.mean(recent, 0).round(2)}", flush=True)
        torch.save((steps.stop, record, [p.state_dict() for p in parts]), f"{checkpoint}.new")
        Path(f"{checkpoint}.new").replace(checkpoint)
    return network, record


def _learn(
    network: Network, optimiser: Soap, step: int, arrays: batches.Rows, sizes: list[int]
) -> np.ndarray:
    rows = batches.Rows(*map(torch.as_tensor, arrays))
    loss = losses(network(rows, sizes), rows)
    network.zero_grad()
    (loss.sum() / 100).backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 1, error_if_nonfinite=True)
    optimiser.param_groups[0]["lr"] = schedule.learning_rate(step)
    optimiser.step()
    return loss.detach().numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, default=Path("training/checkpoint.pt"))
    arguments = parser.parse_args()
    trained, origin = train(arguments.seed, arguments.checkpoint)
    card.write(
        origin, trained, export.write_weights(trained, WEIGHTS), WEIGHTS.with_suffix(".json")
    )
    export.write_outputs(trained, Path("tests/detector/trained-outputs.npz"))
    arguments.checkpoint.unlink()
