"""The network in PyTorch, and its loss. `cnflow.detector.network` computes the same."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from cnflow.detector.scan import FEATURES
from cnflow.detector.vectors import WIDTH
from training.batches import Rows

OUTPUTS = 17  # four slots, four for order 3, three orders, and two widths for each order
_RARE = -5.0  # the log odds of a knot in a slot, to begin with


class _Mixing(torch.autograd.Function):
    """state + answer(relu(listen(three rows))), with gradients that copy less than autograd's."""

    @staticmethod
    def forward(context: Any, state: Tensor, is_open: Tensor, *weights: Tensor) -> Tensor:
        listen, listen_bias, answer, answer_bias = weights
        threes = state.as_strided((len(state) - 2, 3 * WIDTH), (WIDTH, 1)).contiguous()
        heard, out = torch.addmm(listen_bias, threes, listen.T).relu_(), state + answer_bias
        out[1:-1].addmm_(heard, answer.T)
        context.save_for_backward(threes, heard, is_open, listen, answer)
        return out.mul_(is_open)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        threes, heard, is_open, listen, answer = context.saved_tensors
        state = gradients[0] * is_open
        of_answer = (state[1:-1].T @ heard, state.sum(0))
        of_heard = (state[1:-1] @ answer).mul_(heard.sign())
        for k, part in enumerate(listen.split(WIDTH, 1)):
            state[k : len(state) - 2 + k].addmm_(of_heard, part)
        return state, None, of_heard.T @ threes, of_heard.sum(0), *of_answer


class Mix(nn.Module):
    """Lets a row hear the rows before and after it."""

    def __init__(self) -> None:
        super().__init__()
        self.listen, self.answer = nn.Linear(3 * WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, state: Tensor, is_open: Tensor) -> Tensor:
        return _Mixing.apply(state, is_open, *self.parameters())


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.read, self.digest = nn.Linear(FEATURES, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.up, self.down = nn.Linear(2 * WIDTH, WIDTH), nn.Linear(WIDTH, 2 * WIDTH)
        self.rise, self.fall = (nn.ModuleList([Mix(), Mix()]) for _ in range(2))
        self.head = nn.Linear(WIDTH, OUTPUTS)
        nn.init.constant_(self.head.bias[:8], _RARE)

    def forward(self, rows: Rows, sizes: list[int]) -> Tensor:
        own = self.digest(self.read(rows.features).relu_()).split(sizes)
        is_open = (rows.weight > 0).float()[:, None].split(sizes)
        children = (rows.children[:, None] + torch.arange(2)).split(sizes)
        states = [_mixed(self.rise, own[0], is_open[0])]
        for k in range(1, len(sizes)):
            below = states[-1].index_select(0, children[k].ravel()).view(-1, 2 * WIDTH)
            states.append(_mixed(self.rise, own[k] + self.up(below), is_open[k]))
        above = torch.zeros(1, WIDTH)
        for k, parents in reversed(list(enumerate(rows.parents.split(sizes)))):
            told = self.down(above).view(-1, WIDTH).index_select(0, parents)
            above = states[k] = _mixed(self.fall, states[k] + told, is_open[k])
        return self.head(torch.cat(states))


def _mixed(mixes: nn.ModuleList, state: Tensor, is_open: Tensor) -> Tensor:
    size = torch.linalg.vector_norm(state, dim=1, keepdim=True)
    state = state * (is_open * WIDTH**0.5 / (size + 1e-3))
    for mix in mixes:
        state = mix(state, is_open)
    return state


def losses(outputs: Tensor, rows: Rows) -> Tensor:
    """Of the slots, the orders and the widths."""
    slots = functional.binary_cross_entropy_with_logits(
        outputs[:, :8], rows.slots, rows.weight[:, None], reduction="sum"
    )
    knots = (rows.labels[:, 0] >= 0).nonzero()[:, 0]
    outputs, labels, weight = outputs[knots], rows.labels[knots], rows.weight[knots]
    order = labels[:, 0].long()
    orders = functional.cross_entropy(outputs[:, 8:11], order, reduction="none")
    widths = outputs[:, 11:].reshape(-1, 3, 2)[torch.arange(len(knots)), order]
    misses = functional.smooth_l1_loss(widths, labels[:, 1:], reduction="none", beta=0.05).sum(1)
    return torch.stack([slots, 0.3 * orders @ weight, 0.1 * misses @ weight])
