"""What every method is given, and what it must provide."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.source import Source
from torch_gen_est.scoring.experiment import Experiment
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.training.model_copy import ModelCopy
from torch_gen_est.training.record import BatchRecord, Step
from torch_gen_est.training.step import StepContext, TrainingStep


@dataclass
class Run:
    """The training run that is being followed.

    Attributes:
        scratch: A copy of the model for anyone's use. Load the weights before running it.
    """

    training: TrainingStep
    source: Source
    store: RowTable
    scratch: ModelCopy
    objective: Objective
    ranks: Ranks
    budget: MemoryBudget
    notices: Notices

    def expected_rows(self) -> int:
        return max(len(self.store), self.source.rows or 0)


class Predictions(NamedTuple):
    """One entry for each stored row."""

    out_of_sample: Tensor
    in_sample: Tensor
    target: Tensor


class Estimator(Protocol):
    """Any call may raise ``UnsupportedSetupError``; it then does so on every rank."""

    def begin_batch(self, visit: BatchRecord) -> None:
        """The user's forward pass is about to run. Random numbers are the user's: draw none."""

    def end_batch(self, visit: BatchRecord) -> None:
        """The user's backward pass has run, and perhaps the optimizer."""

    def release(self) -> None:
        """Remove all hooks from the user's model."""

    def step(self, step: Step | None) -> None:
        """Follow an update, or with None forget the batches of one that was skipped."""

    def end_epoch(self, context: StepContext) -> None: ...

    def review(self, experiment: Experiment) -> None:
        """Check again, now and then, what no single step would show to have changed."""

    def predict(self, context: StepContext) -> Predictions:
        """Predictions for the weights as they now stand."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        """Go on from ``state``; with a fresh optimizer unless ``same_optimizer``."""


def concatenate(pieces: list[Any]) -> tuple[Tensor, ...]:
    """Join tuples of tensors, position by position."""
    return tuple(torch.cat(column) for column in zip(*pieces, strict=True))
