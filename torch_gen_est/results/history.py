"""All estimates so far, and the best of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torch_gen_est.algorithms.intervals import error_interval
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.nest import copy_to
from torch_gen_est.results.estimate import Estimate
from torch_gen_est.results.monitor import Monitor


class History:
    """Keeps the values of every estimate, but each row's results only for the latest and the best.

    Attributes:
        monitor: What makes an estimate the best.
        steps, columns: The step of each estimate, and its values by name.
        best_weights: The model's ``state_dict`` at the best step, if weights are kept.
        best_copies: The fold copies' at that step.
        settings, candidates: Under ``search=``, each candidate's settings and its own history. The
            ``best`` estimate, with its weights, is then the best of any candidate.
        loss_mark: A prediction, and the ``moments`` of its losses on the rows' targets. By these a
            resumed run tells whether it has the same loss.
    """

    def __init__(self, keep_weights: bool, monitor: Monitor) -> None:
        self._keep_weights, self.monitor = keep_weights, monitor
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
        self.best_copies: list[dict[str, Any]] | None = None
        self.loss_mark: list[torch.Tensor] | None = None
        self.settings: list[dict[str, Any]] = []
        self.candidates: list[History] = []
        self._beaten: tuple[Any, Any, Any] | None = None  # The best before the latest.

    def search_among(self, settings: list[dict[str, Any]]) -> None:
        """Keep a history for each of these candidates, unless there are some from earlier."""
        self.settings = settings
        self.candidates = self.candidates or [History(False, self.monitor) for _ in settings]

    def add(self, estimate: Estimate, rivals: Sequence[Estimate] = ()) -> bool:
        """Add an estimate and those of the other candidates, in place of any for the same step.

        Returns whether one of them is the best so far.
        """
        leader, name = estimate, self.monitor.name
        for history, own in zip(self.candidates, (estimate, *rivals), strict=False):
            history.add(replace(own, predictions=None))
            value, leading = own.logged(name), leader.logged(name)
            if self.monitor.prefers(value, leading) or not math.isfinite(leading):
                leader = own
        if self.steps and self.steps[-1] == estimate.step:
            self.steps.pop()
            for column in self.columns.values():
                column.pop()
            # The weights of this step have changed, as when they are averaged, so the estimate
            # that is replaced must not stay the best.
            if self._beaten:
                self.best, self.best_weights, self.best_copies = self._beaten
        for name in estimate.values:
            if name not in self.columns:
                self.columns[name] = [math.nan] * len(self.steps)
        for name, values in self.columns.items():
            values.append(estimate.values.get(name, math.nan))
        self.steps.append(estimate.step)
        self.latest, self._beaten = estimate, None
        if self._beats_best(leader):
            self._beaten = self.best, self.best_weights, self.best_copies
            self.best = leader
        return self.best is leader

    def forget_best(self) -> None:
        """Start the search for the best anew, as later errors cannot be compared with these."""
        self.best = self.best_weights = self.best_copies = self._beaten = None
        for history in self.candidates:
            history.forget_best()

    def park(self, saved: dict[str, Any] | None = None) -> None:
        """Move the kept weights to the CPU, or take them from a ``saved`` state that is there."""
        self._beaten = None
        source = saved or vars(self)
        kept = source["best_weights"], source["best_copies"]
        self.best_weights, self.best_copies = copy_to(kept, "cpu", share=True)

    def error_interval(self, best: bool, coverage: float) -> tuple[float, float]:
        estimate = self.best if best else self.latest
        assert estimate is not None
        error, spread = estimate.values["test_error"], estimate.values["test_error_se"]
        gap = estimate.values["gap"]
        return error_interval(
            error, spread, estimate.folds, coverage, estimate.positive, gap, estimate.draws
        )

    def _beats_best(self, estimate: Estimate) -> bool:
        value = estimate.logged(self.monitor.name)
        if not math.isfinite(value):
            return False
        # Within the first epoch each estimate is of other rows, so the newest always wins.
        if self.best is None or not self.best.complete:
            return True
        return self.monitor.prefers(value, self.best.logged(self.monitor.name))

    def __getstate__(self) -> dict[str, Any]:
        latest = self.latest and self.latest.for_saving()
        best = latest if self.best is self.latest else self.best and self.best.for_saving()
        return vars(self) | {"latest": latest, "best": best, "loss_mark": None, "_beaten": None}

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": torch.tensor(self.steps, dtype=torch.int64),
            "columns": {k: torch.tensor(v, dtype=torch.float64) for k, v in self.columns.items()},
            "latest": self.latest and dict(vars(self.latest.for_saving())),
            "best": self.best and dict(vars(self.best.for_saving())),
            "loss_mark": self.loss_mark,
            "monitor": [self.monitor.name, self.monitor.mode],
            "settings": self.settings,
            "candidates": [history.state_dict() for history in self.candidates],
            "best_weights": self.best_weights,
            "best_copies": self.best_copies,
        }

    def load_state_dict(self, state: dict[str, Any], notices: Notices) -> None:
        self.steps = state["steps"].tolist()
        self.columns = {name: column.tolist() for name, column in state["columns"].items()}
        self.latest = state["latest"] and Estimate(**copy_to(state["latest"], "cpu"))
        self.best = state["best"] and Estimate(**copy_to(state["best"], "cpu"))
        best, latest = self.best, self.latest
        if best and latest and (best.step, best.values) == (latest.step, latest.values):
            self.best = latest  # ``best is latest`` is how callers ask whether they are one.
        self.best_weights, self.best_copies = state["best_weights"], state["best_copies"]
        self.loss_mark = copy_to(state["loss_mark"], "cpu")
        self.candidates = []
        self.search_among(state["settings"])
        for history, own in zip(self.candidates, state["candidates"], strict=True):
            history.load_state_dict(own, Notices(silent=True))
        name, mode = state["monitor"]
        if self.best and (name, mode) != (self.monitor.name, self.monitor.mode):
            notices.warn(
                "other monitor",
                f"The earlier run chose its best step by the "
                f"{Monitor(name, mode, self.monitor.prefix).meaning}, and this one goes by the "
                f"{self.monitor.meaning}. Only the steps from here on can be its best.",
            )
            self.forget_best()
        if self._keep_weights and self.best and self.best_weights is None:
            notices.warn(
                "no best weights",
                f"The earlier run had no restore_best, so the weights of its best step "
                f"({self.best.step}) are gone. The best from here on will be restored.",
            )
            self.forget_best()


def label(settings: dict[str, Any]) -> str:
    """Name a candidate by its settings.

    >>> label({"lr": 0.01, "betas": (0.9, 0.99)})
    'lr=0.01, betas=(0.9, 0.99)'
    """
    return ", ".join(f"{name}={value!r}" for name, value in settings.items())
