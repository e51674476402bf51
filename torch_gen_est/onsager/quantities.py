"""Keeping what users may read of the Onsager method, beside the estimate itself."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import vector_norm

from torch_gen_est.base.devices import as_index, send, to_host
from torch_gen_est.onsager.correction import Observation


class Quantities:
    """Keeps each row's last pre-gradient and the first layer's start, and sums an estimate up.

    Args:
        weight: The user's first layer's weight, before the first step.
    """

    def __init__(self, weight: Tensor) -> None:
        self._weight = weight
        self._start: Tensor | None = weight.detach().clone()
        self._pre_gradient = weight.new_zeros(0, len(weight))

    def add(self, observation: Observation, rows: int) -> None:
        """Note a step's pre-gradients, without the rows' weights in its loss."""
        self._pre_gradient = nan_padded(self._pre_gradient, rows)
        device = self._pre_gradient.device
        weights = send(observation.weights, device)[:, None]
        self._pre_gradient[as_index(observation.ids, device)] = observation.pre_gradient / weights

    def of_estimate(
        self, corrected: Tensor, shift: Tensor, of_form: dict[str, Any], factor: float
    ) -> dict[str, Any]:
        """Return all quantities as plain data on the CPU, with the logged ones under ``"sizes"``.

        Args:
            corrected, shift: (m, q) the corrected pre-activations, and what was added to them.
            of_form: What the form of the correction has besides.
            factor: The constant in the user's loss, such as a half, which derivatives include.
        """
        sizes = {"correction_size": vector_norm(shift) / shift.numel() ** 0.5}
        if self._start is not None:
            moved = vector_norm(self._weight.detach() - self._start)
            sizes["first_layer_distance"] = moved / vector_norm(self._start)
        pre_gradient = factor * nan_padded(self._pre_gradient, len(corrected))
        found = {"corrected": corrected, "pre_gradient": pre_gradient, **of_form, **sizes}
        if "curvature" in found:
            found["curvature"] = factor * found["curvature"]
        tensors = {name: value for name, value in found.items() if isinstance(value, Tensor)}
        found.update(zip(tensors, to_host(list(tensors.values())), strict=True))
        found["sizes"] = {name: found.pop(name).item() for name in sizes}
        return found

    def state_dict(self) -> dict[str, Any]:
        return {"start": self._start, "pre_gradient": self._pre_gradient.clone()}

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """Go on from ``state``. Without one, the first layer's start is not known."""
        like = self._pre_gradient
        self._start = None if state is None or state["start"] is None else state["start"].to(like)
        if state is not None:
            self._pre_gradient = state["pre_gradient"].to(like, copy=True)


def nan_padded(values: Tensor, rows: int) -> Tensor:
    """Return ``values`` with rows of NaN appended, until there are ``rows``."""
    if len(values) >= rows:
        return values
    return F.pad(values, (0, 0) * (values.ndim - 1) + (0, rows - len(values)), value=torch.nan)
