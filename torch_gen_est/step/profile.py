"""What is known of a training step: where its prediction is, and how its rows can be scored."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_gen_est.step.losses import RowLoss, Scale, for_metrics
from torch_gen_est.step.runner import Runner, loss_of
from torch_gen_est.step.taps import LossLostError, NoDropout, Run, Tap, layers_of, widened

GIVEN_LOSS = "given loss"  # The name of the ``RowLoss`` that is made of the user's ``loss=``.

# How the step's result depends on the size of its batch. Under "any" it does not. Under "sum" it is
# a sum over the rows. Under "full" it depends on it in some other way, as a contrastive loss does.
# Under "fixed" the step fails on any size but the user's.
Sizes = Literal["any", "sum", "full", "fixed"]


@dataclass(frozen=True, eq=False)
class Profile:
    """The findings of one probe. If the step changes, probing gives a new profile.

    Attributes:
        tap: Where the prediction and the target can be read, or None if that is not known.
        loss: Each row's loss, as a function of those two. Without one the step is a *black box*,
            which is scored by what it returns.
        scale: What the prediction's numbers are.
        exact: Whether the step trains on ``loss``, up to a constant factor and penalties.
        averaged: Whether it then takes the mean over its rows rather than their sum.
        differentiates: Whether the step needs its parameters' gradients, even when it is scored.
        random: Whether its result depends on random draws even in evaluation mode.
        written: The positions of the model's tensors that it writes to, in either mode.
        training: The layers that stay in training mode for scoring, because in evaluation mode
            they convert their output to something that the loss does not expect.
    """

    tap: Tap | None
    loss: RowLoss | None
    scale: Scale
    exact: bool
    averaged: bool
    sizes: Sizes
    differentiates: bool
    random: bool
    written: frozenset[int]
    training: tuple[nn.Module, ...]

    @property
    def meaning(self) -> str:
        """What the estimate is, in words that follow "The estimate is"."""
        if self.loss is None:
            return "what the training step returns on held-out rows, penalties included"
        name = "of loss= on" if self.loss.name == GIVEN_LOSS else f"{self.loss.name} of"
        weighting = "" if self.loss.class_weights is None else ", weighted by class"
        return f"the mean {name} held-out rows{weighting}"

    def meaning_under(self, method: str | None) -> str:
        """Return :attr:`meaning` in words that suit the method. Only folds hold rows out."""
        if method in ("onsager", "paper"):
            return self.meaning.replace("held-out rows", "rows with their own pull undone")
        return self.meaning

    def for_metrics(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return the prediction and the target in the form that torchmetrics takes."""
        return for_metrics(prediction, target, self.scale, self.loss.ignored if self.loss else None)

    def score(self, runner: Runner, batch: Any, rows: int) -> list[Tensor]:
        """Run the step on the lent model, and return what a batch of so many rows is scored by.

        That is the prediction and the target, if there is a tap. For a black box a last entry
        follows, which gives each row the loss of the whole batch.
        """
        with torch.enable_grad(), NoDropout() if self.training else nullcontext():
            if self.tap is None:
                return [_batch_loss(loss_of(runner.step(batch)), rows, runner.device)]
            run = Run(runner, batch, layers_of(self.tap), until=self.tap if self.loss else None)
        prediction, target = run.read(self.tap)
        if prediction.shape[:1] != (rows,) or target.shape[:1] != (rows,):
            raise LossLostError.here()
        whole = [] if self.loss else [_batch_loss(run.loss, rows, runner.device)]
        return [prediction.detach(), target, *whole]


def _batch_loss(loss: Tensor | None, rows: int, device: torch.device) -> Tensor:
    value = torch.tensor(torch.nan) if loss is None else widened(loss.detach()).mean()
    return value.to(device).expand(rows)
