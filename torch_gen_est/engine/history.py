"""All estimates so far, and the best of them."""

import math
from typing import Any

import torch

from torch_gen_est.algorithms.intervals import error_interval
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.nest import copy_to
from torch_gen_est.engine.scoring import Estimate


class History:
    """Keeps every estimate's values, but the rows of the latest and the best only."""

    best_copies: list[dict[str, Any]] | None = None
    _beaten: tuple[Any, Any, Any] | None = None  # The best that the latest estimate displaced.

    def __init__(self, keep_weights: bool = False) -> None:
        self._keep_weights = keep_weights
        self.clear()

    @property
    def keep_weights(self) -> bool:
        """Whether ``best_weights``, and under folds ``best_copies``, are wanted."""
        return self._keep_weights

    def clear(self) -> None:
        self.steps: list[int] = []
        self.columns: dict[str, list[float]] = {}
        self.latest: Estimate | None = None
        self.best: Estimate | None = None
        self.best_weights: dict[str, Any] | None = None
        self.best_copies = self._beaten = None

    def add(self, estimate: Estimate) -> bool:
        """Returns whether it is the best so far."""
        if self.steps and self.steps[-1] == estimate.step:
            self.steps.pop()
            for column in self.columns.values():
                column.pop()
            if self._beaten:  # The weights have changed since, as when they are averaged.
                self.best, self.best_weights, self.best_copies = self._beaten
        for name in estimate.values:
            if name not in self.columns:
                self.columns[name] = [math.nan] * len(self.steps)
        for name, values in self.columns.items():
            values.append(estimate.values.get(name, math.nan))
        self.steps.append(estimate.step)
        self.latest, self._beaten = estimate, None
        if self._beats_best(estimate):
            self._beaten = self.best, self.best_weights, self.best_copies
            self.best = estimate
        return self.best is estimate

    def forget_best(self) -> None:
        self.best = self.best_weights = self.best_copies = self._beaten = None

    def park(self) -> None:
        """Leave the device."""
        kept, self._beaten = (self.best_weights, self.best_copies), None
        self.best_weights, self.best_copies = copy_to(kept, "cpu", share=True)

    def error_interval(self, best: bool, coverage: float) -> tuple[float, float]:
        estimate = self.best if best else self.latest
        assert estimate is not None
        error, spread = estimate.values["test_error"], estimate.values["test_error_se"]
        gap = estimate.values["gap"]
        return error_interval(error, spread, estimate.folds, coverage, estimate.positive, gap)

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
            "best_copies": self.best_copies,
        }

    def load_state_dict(self, state: dict[str, Any], notices: Notices) -> None:
        self.steps = state["steps"].tolist()
        self.columns = {name: column.tolist() for name, column in state["columns"].items()}
        self.latest = state["latest"] and Estimate(**copy_to(state["latest"], "cpu"))
        self.best = state["best"] and Estimate(**copy_to(state["best"], "cpu"))
        if self.best and self.latest and self.best.step == self.latest.step:
            self.best = self.latest if self.best.values == self.latest.values else self.best
        self.best_weights, self.best_copies = state["best_weights"], state["best_copies"]
        if self._keep_weights and self.best and self.best_weights is None:
            notices.warn(
                "no best weights",
                f"The earlier run had no restore_best, so the weights of its best step "
                f"({self.best.step}) are gone. The best from here on will be restored.",
            )
            self.best = None
