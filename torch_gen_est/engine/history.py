"""All estimates so far, and the best of them."""

import copy
import math
from typing import Any

import torch
from torch import nn

from torch_gen_est.base.errors import Notices
from torch_gen_est.base.ranks import copy_to
from torch_gen_est.engine.scoring import Estimate


class History:
    """Keeps every estimate's values, but the rows of the latest and the best only."""

    def __init__(self, keep_weights: bool = False) -> None:
        self._keep_weights = keep_weights
        self.clear()

    def clear(self) -> None:
        self.steps: list[int] = []
        self.columns: dict[str, list[float]] = {}
        self.latest: Estimate | None = None
        self.best: Estimate | None = None
        self.best_weights: dict[str, Any] | None = None

    def add(self, estimate: Estimate, model: nn.Module) -> None:
        if self.steps and self.steps[-1] == estimate.step:
            self.steps.pop()
            for column in self.columns.values():
                column.pop()
        for name in estimate.values:
            if name not in self.columns:
                self.columns[name] = [math.nan] * len(self.steps)
        for name, values in self.columns.items():
            values.append(estimate.values.get(name, math.nan))
        self.steps.append(estimate.step)
        self.latest = estimate
        if self._beats_best(estimate):
            self.best = estimate
            if self._keep_weights:
                self.best_weights = copy.deepcopy(dict(model.state_dict()))

    def forget_best(self) -> None:
        self.best = self.best_weights = None

    def _beats_best(self, estimate: Estimate) -> bool:
        error = estimate.values["test_error"]
        if not math.isfinite(error):
            return False
        # Within the first epoch the rows differ from one estimate to the next.
        return self.best is None or not self.best.complete or error < self.best.values["test_error"]

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": torch.tensor(self.steps, dtype=torch.int64),
            "columns": {k: torch.tensor(v, dtype=torch.float64) for k, v in self.columns.items()},
            "latest": self.latest and dict(vars(self.latest)),
            "best": self.best and dict(vars(self.best)),
            "best_weights": self.best_weights,
        }

    def load_state_dict(self, state: dict[str, Any], notices: Notices) -> None:
        self.steps = state["steps"].tolist()
        self.columns = {name: column.tolist() for name, column in state["columns"].items()}
        self.latest = state["latest"] and Estimate(**copy_to(state["latest"], "cpu"))
        self.best = state["best"] and Estimate(**copy_to(state["best"], "cpu"))
        self.best_weights = state["best_weights"]
        if self._keep_weights and self.best and self.best_weights is None:
            notices.warn(
                "no best weights",
                f"The earlier run had no restore_best, so the weights of its best step "
                f"({self.best.step}) are gone. The best from here on will be restored.",
            )
            self.best = None
