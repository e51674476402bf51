"""Feeding the tangents: the steps as they come, and the model's derivatives when they are due."""

from typing import Any

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import (
    derivatives,
    gauss_newton_parts,
    parameter_jacobians,
)
from torch_gen_est.algorithms.tangents import Expansion, Tangents
from torch_gen_est.base import limits
from torch_gen_est.base.devices import send
from torch_gen_est.method import Run
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.first_layer import Head
from torch_gen_est.onsager.observer import Observation
from torch_gen_est.onsager.sgd import relative_rate
from torch_gen_est.replica.context import StepContext


class TangentCorrection:
    """Every rank holds all rows, and does the same work."""

    def __init__(self, run: Run, head: Head, features: Features, gram: Tensor) -> None:
        self._run, self._head, self._features = run, head, features
        self.tangents = Tangents(gram, head.layer.out_features)
        self._upper = _upper_rates(run, head)

    def add(self, observation: Observation, context: StepContext) -> None:
        self._extend(context)
        self.tangents.stretch.add(*observation[:4])

    def settle_if_due(self, context: StepContext) -> None:
        """The user's model must be at the weights that the last step left."""
        if self.tangents.due():
            self._extend(context)
            self.tangents.settle(self._expand(context))

    def shifts(self, context: StepContext) -> tuple[Tensor, Tensor]:
        """What leaving each row out adds to its pre-activation (m, q), and then to its outputs."""
        self._extend(context)
        return self.tangents.correction(), self.tangents.upper_shift

    def state_dict(self) -> dict[str, Any]:
        return {**self.tangents.state_dict(), "upper_rates": self._upper}

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        self._upper = state["upper_rates"]
        self.tangents.load_state_dict(state, same_optimizer)

    def _extend(self, context: StepContext) -> None:
        if len(self._run.rows) > len(self.tangents):
            self.tangents.extend(self._features.gram(context))

    def _expand(self, context: StepContext) -> Expansion:
        run, loss = self._run, self._run.objective.loss
        run.scratch.load_weights()
        with torch.no_grad():
            leaf = self._head.layer.forward(self._features.of_all_rows(context))
        batch = run.rows.batch(range(len(run.rows)))
        prediction, target = self._head.predict(
            batch, leaf.requires_grad_(), context, evaluate=False
        )
        hessian = derivatives(loss, prediction, target, leaf, ["hessian"])[1]["hessian"]
        jacobian, inner = gauss_newton_parts(loss, prediction, target, leaf)
        parameters = [run.scratch.parameters[index] for index in self._upper]
        parts = parameter_jacobians(loss.natural(prediction), parameters)
        parts = [part * rate**0.5 for part, rate in zip(parts, self._upper.values(), strict=True)]
        slopes = torch.cat([jacobian[..., :0], *parts], dim=2).to(jacobian.dtype)
        root = _square_root(inner)
        first, spread = root @ jacobian, leaf.detach().var(0).mean().sqrt()
        return Expansion(first, root @ slopes, hessian - first.mT @ first, slopes, spread)


def _upper_rates(run: Run, head: Head) -> dict[int, float]:
    """The later parameters that are followed, as many of the last as fit, with their rates."""
    layer: Any = run.training.modules[head.index]
    rates, room = {}, limits.MOST_UPPER_PARAMETERS
    for index, parameter in reversed(list(enumerate(run.training.parameters))):
        rate = relative_rate(run.training, parameter, layer.weight)
        first = parameter is layer.weight or parameter is layer.bias
        if rate and not first and parameter.numel() <= room:
            rates[index], room = rate, room - parameter.numel()
    return rates


def _square_root(matrices: Tensor) -> Tensor:
    """Of the non-negative part. The symmetric root, as it can be averaged over time."""
    values, vectors = torch.linalg.eigh(matrices.cpu().double().nan_to_num(0.0, 0.0, 0.0))
    root = (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.mT
    return send(root.to(matrices.dtype), matrices.device)
