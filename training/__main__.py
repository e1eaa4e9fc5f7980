"""Train the network from nothing: ``python -m training``. A stopped run carries on."""

import argparse
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from cnflow.detector.network import WEIGHTS
from training import batches, export, schedule
from training.model import Network, losses
from training.optimiser import Soap

_ROWS = 7000  # of a batch
_REPORT_STEPS = 500


class _Batches(Dataset):
    def __init__(self, seed: int) -> None:
        self.seed = seed

    def __getitem__(self, step: int) -> tuple[batches.Rows, list[int]]:
        return batches.batch(self.seed, step, _ROWS)


def _ahead(source: Iterator[Any]) -> Iterator[Any]:
    """Take over the next batch while this one is learned."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, source, None)
        while (batch := coming.result()) is not None:
            coming = thread.submit(next, source, None)
            yield batch


def train(seed: int, checkpoint: Path) -> Network:
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # the other core simulates
    torch.set_flush_denormal(True)
    network = Network()
    optimiser = Soap(network.parameters())
    parts: list[Any] = [network, optimiser]
    done = 0
    if checkpoint.exists():
        done, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    loader = DataLoader(
        _Batches(seed), None, sampler=range(done, schedule.STEPS), num_workers=1, prefetch_factor=8
    )
    recent, start = [], time.monotonic()
    for step, (rows, sizes) in enumerate(_ahead(iter(loader)), done + 1):
        loss = losses(network(rows, sizes), rows)
        network.zero_grad()
        (loss.sum() / 100).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1, error_if_nonfinite=True)
        optimiser.param_groups[0]["lr"] = schedule.learning_rate(step)
        optimiser.step()
        recent.append(loss.detach().numpy())
        if step % _REPORT_STEPS == 0:
            seconds = time.monotonic() - start
            print(f"step {step}: losses {np.mean(recent, 0).round(2)}, {seconds:.0f} s", flush=True)
            torch.save((step, [part.state_dict() for part in parts]), f"{checkpoint}.new")
            Path(f"{checkpoint}.new").replace(checkpoint)
            recent = []
    return network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, default=Path("training/checkpoint.pt"))
    arguments = parser.parse_args()
    trained = train(arguments.seed, arguments.checkpoint)
    export.write_weights(trained, WEIGHTS)
    export.write_outputs(trained, Path("tests/detector/trained-outputs.npz"))
    arguments.checkpoint.unlink()
