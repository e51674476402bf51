"""The least that cross-validating an MLP in lockstep under Adam can cost."""

from typing import Any

import lightning as L
import torch
from torch import Tensor, nn


class ArithmeticAlone(L.Callback):
    """The copies' matrix products and fused Adam steps, and one scoring of ``x`` an epoch.

    Biases, activations, the loss, autograd and the choice of rows are left out, so it computes
    nothing of use. Its time is a lower bound for copies that train on torch's own kernels.
    """

    def __init__(self, net: nn.Module, x: Tensor, batch: int, folds: int = 5) -> None:
        layers = [layer.weight.detach() for layer in net.modules() if isinstance(layer, nn.Linear)]
        self.weights = [weight.repeat(folds, 1, 1) for weight in layers]
        for weight in self.weights:
            weight.grad = torch.zeros_like(weight)
        self.optimizer = torch.optim.Adam(self.weights, fused=True)
        kept = batch * (folds - 1) // folds
        self.kept = x[: folds * kept].view(folds, kept, -1)
        self.all_rows = x[: len(x) // folds * folds].view(folds, -1, x.shape[1])

    def on_train_batch_end(self, *_: Any) -> None:
        *inputs, gradient = self._forward(self.kept)
        for index, weight in reversed(list(enumerate(self.weights))):
            torch.bmm(gradient.mT, inputs[index], out=weight.grad)
            if index:
                gradient = torch.bmm(gradient, weight)
        self.optimizer.step()

    def on_train_epoch_end(self, *_: Any) -> None:
        for _error in ("test", "training"):
            self._forward(self.all_rows)

    def _forward(self, rows: Tensor) -> list[Tensor]:
        values = [rows]
        for weight in self.weights:
            values.append(torch.bmm(values[-1], weight.mT))
        return values
