"""What probing has found out about a training step, and scoring a batch by it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.scoring.objective import LossLostError, Objective, read
from torch_gen_est.tape import StepContext


@dataclass(frozen=True, eq=False)
class StepProfile:
    """Everything that is known of the step. If the step changes, probing gives a new profile.

    Attributes:
        objective: The step's loss taken apart, or None if the step is a black box.
        evaluation: How the step is run on held-out rows.
        averaged: Whether the step takes the mean over its rows rather than their sum.
        grows: Whether the step's value depends on the batch size in some other way.
        differentiates: Whether the step takes gradients of its own, and so needs them enabled.
        keeps_batch: Whether the step is known to leave its batch unchanged.
        required_batch_size: The only batch size that the step takes, or 0 if it takes any.
        trial_rows: The fewest rows that an experiment on this step uses.
    """

    objective: Objective | None
    evaluation: Evaluation
    averaged: bool
    grows: bool
    differentiates: bool
    keeps_batch: bool
    required_batch_size: int
    trial_rows: int

    @property
    def meaning(self) -> str:
        """What the estimate is, in words that follow "The estimate is"."""
        if self.objective is None:
            return "what the training step returns on held-out rows, penalties included"
        loss = self.objective.loss
        name = "of loss= on" if loss.name == "given loss" else f"{loss.name} of"
        weighting = ", each times its weight" if loss.weighted else ""
        return f"the mean {name} held-out rows{weighting}"

    def score(self, model: ModelCopy, batch: Any, size: int, context: StepContext) -> list[Tensor]:
        """Run the step on a batch of ``size`` held-out rows, and return what they are scored by.

        That is ``[prediction, target]``, to which ``Summary`` later applies the loss. For a black
        box it is ``[loss]``, which gives each row the loss of the whole batch.
        """
        with torch.set_grad_enabled(self.differentiates):
            if self.objective is None:
                loss = model.loss(batch, context, self.evaluation)
                value = torch.tensor(torch.nan) if loss is None else loss.detach().mean()
                dtype = torch.promote_types(value.dtype, torch.float32)
                return [value.to(model.device, dtype).expand(size)]
            prediction, target = read(self.objective.tap, model, batch, context, self.evaluation)
        if prediction.shape[:1] != (size,):
            raise LossLostError.here()
        return [prediction.detach(), target]
