"""What the error of a row is: a recognised loss, or else whatever the step returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.scoring.objective import LossLostError, Objective


@dataclass(frozen=True, eq=False)
class Scorer:
    """How a run's rows are scored.

    Attributes:
        objective: The step's loss taken apart, or None if the step is a black box.
        averaged: Whether the step takes the mean over its rows rather than their sum.
        differentiates: Whether the step takes gradients of its own, so needs them enabled.
        grows: Whether the step's value depends on the batch size in some other way.
    """

    objective: Objective | None
    averaged: bool
    differentiates: bool = False
    grows: bool = False

    @property
    def meaning(self) -> str:
        if self.objective is None:
            return "what the training step returns on held-out rows, penalties included"
        loss = self.objective.loss
        name = "of loss= on" if loss.name == "given loss" else f"{loss.name} of"
        return f"the mean {name} held-out rows" + ", each times its weight" * loss.weighted

    def read(self, copy: ModelCopy, batch: Any, rows: int, context: StepContext) -> list[Tensor]:
        """Each row's prediction and target; or, from a black box, the batch's loss for each."""
        with torch.set_grad_enabled(self.differentiates):
            if self.objective is None:
                loss = copy.loss(batch, context, evaluate=True)
                value = torch.tensor(torch.nan) if loss is None else loss.detach().mean()
                dtype = torch.promote_types(value.dtype, torch.float32)
                return [value.to(copy.training.device, dtype).expand(rows)]
            prediction, target = self.objective.predict(copy, batch, context)
        if prediction.shape[:1] != (rows,):
            raise LossLostError.here()
        return [prediction.detach(), target]


def black_box(experiment: Experiment) -> Scorer:
    """Tells a mean from a sum by running the step on some rows once, twice and three times over."""
    ids = experiment.ids[: max(2, experiment.size // 3)]
    if experiment.rows.fixed or experiment.rows.one_row_batches:
        return Scorer(None, averaged=True)

    def mean(times: int = 1, seed: int = 0) -> Tensor:
        loss = experiment.on(ids.repeat(times)).loss(seed)
        value = torch.tensor(torch.nan) if loss is None else loss.detach().mean()
        return value.to(experiment.model.training.device)

    once, twice, thrice = map(mean, (1, 2, 3))
    if not close(once, mean(seed=1), again=mean):
        return Scorer(None, averaged=not bool(thrice / once > 2))
    if close(once, twice, again=mean) or not (once + twice + thrice).isfinite():
        return Scorer(None, averaged=True)
    summed = bool((thrice - 2 * twice + once).abs() < 0.1 * (twice - once).abs())
    return Scorer(None, averaged=not summed, grows=not summed)
