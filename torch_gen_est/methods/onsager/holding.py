"""Using one full batch's curvature for the next few steps, as it changes slowly."""

from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.ranks import copy_to
from torch_gen_est.methods.onsager import regime
from torch_gen_est.methods.onsager.curvature import Curvature
from torch_gen_est.methods.onsager.observer import Observation


class HeldCurvature:
    def __init__(self) -> None:
        self._steps = self._steps_left = 0
        self._tracked = torch.zeros(0, dtype=torch.int64)
        self._curvatures: dict[Curvature, Tensor] = {}

    def serves(self) -> bool:
        """Whether the coming step can do without a curvature of its own."""
        return self._steps_left > 0

    def complete(self, observation: Observation, rows: int) -> Observation:
        """Give a step the held curvature, or hold its own if it took all ``rows`` rows."""
        self._steps += 1
        full = len(observation.ids) >= rows
        if self.serves():
            self._steps_left = self._steps_left - 1 if full else 0
            return observation._replace(tracked=self._tracked, curvatures=self._curvatures)
        if full:
            self._steps_left = regime.curvature_life(self._steps) - 1
            self._tracked, self._curvatures = observation.tracked, observation.curvatures
        return observation

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": [self._steps, self._steps_left],
            "tracked": self._tracked,
            "curvatures": self._curvatures,
        }

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        (self._steps, self._steps_left), self._tracked = state["steps"], state["tracked"].cpu()
        self._curvatures = copy_to(state["curvatures"], device)
