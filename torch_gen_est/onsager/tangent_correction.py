"""The correction by tangents, which assumes little of the features but suits small data only."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import (
    Curvature,
    derivatives,
    gauss_newton_parts,
    parameter_jacobians,
)
from torch_gen_est.algorithms.tangents import Expansion, Tangents
from torch_gen_est.base import limits
from torch_gen_est.base.devices import send
from torch_gen_est.onsager.correction import Observation, Shift
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.first_layer import Head
from torch_gen_est.onsager.sgd import relative_rate
from torch_gen_est.rows.intake import Intake
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import LiveRun


class TangentCorrection:
    """Feeds the steps to :class:`Tangents`, and the model's derivatives whenever they are due.

    Every rank holds all rows, and does the same work.

    Args:
        gram: (m, m) the inner products of the rows' features.
        upper_rates: The later parameters to follow; see :func:`upper_rates`.
    """

    # The tangents need no curvature from the steps, as they take their own of all rows.
    curvature_kinds: Sequence[Curvature] = ()

    def __init__(
        self,
        gram: Tensor,
        upper_rates: dict[int, float],
        data: Intake,
        head: Head,
        features: Features,
    ) -> None:
        self._upper_rates = upper_rates
        self._data = data
        self._head = head
        self._features = features
        self._tangents = Tangents(gram, head.layer.out_features)

    def catch_up(self, observations: Sequence[Observation], context: StepContext) -> None:
        """Follow these steps as one stretch, since the weights between them are gone."""
        for step in observations:
            self._take_new_rows(context)
            self._tangents.stretch.add(step.rule, step.ids, step.pre_gradient, step.weights)
        if self._tangents.due():
            self._take_new_rows(context)
            self._tangents.settle(self._expand(context))

    def add(self, observation: Observation, context: StepContext) -> None:
        self.catch_up([observation], context)

    def end_epoch(self) -> str | None:
        """Return None: the tangents' implicit steps are stable at any learning rate."""
        return None

    def shift(self, context: StepContext) -> Shift:
        self._take_new_rows(context)
        return Shift(self._tangents.correction(), outputs=self._tangents.upper_shift)

    def quantities(self) -> dict[str, Any]:
        """Return nothing, as tangents stand in for both the curvature and the Onsager matrices."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        return {"tangents": {**self._tangents.state_dict(), "upper_rates": self._upper_rates}}

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Restore the tangents, in a correction that was built with the saved matrix and rates."""
        self._tangents.load_state_dict(state["tangents"], same_optimizer)

    def _take_new_rows(self, context: StepContext) -> None:
        if len(self._data.rows) > len(self._tangents):
            self._tangents.extend(self._features.gram(context))

    def _expand(self, context: StepContext) -> Expansion:
        """Expand every row's loss to second order, at the user's current weights."""
        head, rows = self._head, self._data.rows
        loss = head.objective.loss
        head.model.load_weights()
        with torch.no_grad():
            pre_activation = head.layer.forward(self._features.of_all_rows(context))
        pre_activation.requires_grad_()
        batch = head.batch(rows, range(len(rows)))
        prediction, target = head.predict_from(pre_activation, batch, context)

        _, curvatures = derivatives(loss, prediction, target, pre_activation, ["hessian"])
        jacobian, loss_hessian = gauss_newton_parts(loss, prediction, target, pre_activation)
        slopes = self._upper_slopes(loss.natural(prediction), like=jacobian)
        root = _square_root(loss_hessian)
        first = root @ jacobian
        return Expansion(
            first=first,
            upper=root @ slopes,
            remainder=curvatures["hessian"] - first.mT @ first,
            slopes=slopes,
            spread=pre_activation.detach().var(0).mean().sqrt(),
        )

    def _upper_slopes(self, outputs: Tensor, like: Tensor) -> Tensor:
        """Return ``Expansion.slopes``, with the dtype and first two sizes of ``like``."""
        parameters = [self._head.model.parameters[index] for index in self._upper_rates]
        jacobians = parameter_jacobians(outputs, parameters)
        rates = self._upper_rates.values()
        scaled = [jacobian * rate**0.5 for jacobian, rate in zip(jacobians, rates, strict=True)]
        no_columns = like[..., :0]  # This gives the shape if no parameter is followed.
        return torch.cat([no_columns, *scaled], dim=2).to(like.dtype)


def upper_rates(live: LiveRun, first_index: int) -> dict[int, float]:
    """Choose the later parameters that tangents follow: as many of the last ones as fit.

    Returns each one's learning rate over the first layer's, by its position in the model's
    parameters. ``first_index`` is the first layer's position in the model's modules.
    """
    layer: Any = live.modules[first_index]
    rates = {}
    room = limits.MOST_UPPER_PARAMETERS
    for index, parameter in reversed(list(enumerate(live.parameters))):
        rate = relative_rate(live.optimizer, parameter, layer.weight)
        in_first_layer = parameter is layer.weight or parameter is layer.bias
        if rate and not in_first_layer and parameter.numel() <= room:
            rates[index] = rate
            room -= parameter.numel()
    return rates


def _square_root(matrices: Tensor) -> Tensor:
    """Return the square root of each symmetric matrix's non-negative part.

    The root is the symmetric one, because that can be averaged over time.
    """
    values, vectors = torch.linalg.eigh(matrices.cpu().double().nan_to_num(0.0, 0.0, 0.0))
    root = (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.mT
    return send(root.to(matrices.dtype), matrices.device)
