"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradients.

PyTorch has none. For matrices this small it costs little, and the features' strong correlations
slow it less than they slow Adam.
"""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM, _MEMORY, _DECAY = 0.95, 0.99, 0.02
_STEPS_PER_BASIS = 20


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[torch.nn.Parameter]) -> None:
        super().__init__(parameters, {"lr": 0.0, "step": 0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        step = group["step"] = group["step"] + 1
        rate = group["lr"] * (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
        for weights in group["params"]:
            gradient, state = torch.atleast_2d(weights.grad), self.state[weights]
            if not state:
                state["mean"], state["square"] = (torch.zeros_like(gradient) for _ in range(2))
                state["spreads"] = [torch.zeros(n, n) for n in gradient.shape]
                state["bases"] = [torch.eye(n) for n in gradient.shape]
            for spread, side in zip(state["spreads"], (gradient, gradient.T), strict=True):
                spread.addmm_(side, side.T, beta=_MEMORY, alpha=1 - _MEMORY)
            if step % _STEPS_PER_BASIS == 1 and weights.ndim == 2:
                state["bases"] = [
                    torch.linalg.eigh(s.double())[1].float() for s in state["spreads"]
                ]
            left, right = state["bases"]
            state["mean"].lerp_(gradient, 1 - _MOMENTUM)
            state["square"].lerp_((left.T @ gradient @ right) ** 2, 1 - _MEMORY)
            turned = left.T @ state["mean"] @ right / (state["square"].sqrt() + 1e-9)
            weights.mul_(1 - group["lr"] * _DECAY * (weights.ndim == 2))
            weights.sub_((left @ turned @ right.T).view_as(weights), alpha=rate)
