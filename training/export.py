"""Write a trained network as the product reads it."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from cnflow.detector.vectors import WIDTH
from cnflow.options import DEFAULT_MAX_SUPPORT
from training import batches
from training.model import Network
from training.simulator import scenes


def write_weights(network: Network, path: Path) -> str:
    """Write plain arrays, and return their version, which is made of their digits."""
    layers: dict[str, Any] = {
        name: np.vstack([part.weight.detach().numpy().T, part.bias.detach().numpy()])
        for name, part in network.named_modules()
        if isinstance(part, nn.Linear)
    }
    layers["down.0"], layers["down.1"] = np.hsplit(layers.pop("down"), 2)
    layers["head"] = np.pad(layers["head"], [(0, 0), (0, WIDTH - layers["head"].shape[1])])
    layers = {name: np.ascontiguousarray(each) for name, each in layers.items()}
    digest = hashlib.sha256(b"".join(each.tobytes() for each in layers.values())).hexdigest()
    np.savez(path, version=(version := f"judge-{digest[:10]}"), **layers)
    return version


def write_outputs(network: Network, path: Path) -> None:
    """A record on an uneven clock, and what PyTorch makes of it: the test of the product's copy."""
    rng = np.random.default_rng(0)
    scene = scenes.machine(rng, 1500, 150)[0]
    kept = np.flatnonzero(rng.random(len(scene.y)) < 0.8)
    scene = scenes.Scene(
        rng.normal(100 * scene.y[kept]).round(1), scene.knots[:0], x=kept.astype(float)
    )
    rows, sizes = batches.joined([batches.scanned(scene, DEFAULT_MAX_SUPPORT, limit=5.0)])
    with torch.no_grad():
        outputs = network(batches.Rows(*map(torch.as_tensor, rows)), sizes).numpy()
    np.savez_compressed(path, x=kept, y=scene.y, outputs=outputs[rows.weight > 0])
