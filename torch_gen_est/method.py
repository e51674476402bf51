"""What every method is given, and what it must provide."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_gen_est.base.clock import Clock
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.step import TrainingStep
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.rows.source import Source
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.scorer import Scorer
from torch_gen_est.tape import BatchRecord, StepRecord


@dataclass
class Run:
    """The training run that is being followed.

    Attributes:
        scratch: A copy of the model for anyone's use. Load the weights before running it.
    """

    training: TrainingStep
    intake: Intake
    scratch: ModelCopy
    scorer: Scorer
    clock: Clock
    ranks: Ranks
    budget: MemoryBudget
    notices: Notices

    @property
    def rows(self) -> Rows:
        return self.intake.rows

    @property
    def source(self) -> Source:
        return self.intake.source

    @property
    def objective(self) -> Objective:
        """For methods that run only if the loss is recognised."""
        assert self.scorer.objective is not None
        return self.scorer.objective

    def expected_rows(self) -> int:
        return max(len(self.rows), self.source.rows or 0)


class Predictions(NamedTuple):
    """One entry for each row."""

    out_of_sample: Tensor
    in_sample: Tensor
    target: Tensor


class Method(Protocol):
    """Any call may raise ``UnsupportedSetupError``; it then does so on every rank."""

    def watch(self, record: BatchRecord, batch: Any) -> AbstractContextManager[None]:
        """Open while the user's step runs. Random numbers are the user's: draw none."""

    def end_batch(self, record: BatchRecord) -> None:
        """The user's backward pass has run, and perhaps the optimizer."""

    def step(self, step: StepRecord) -> None:
        """Follow an update, or forget the batches of one that did not come."""

    def end_epoch(self, context: StepContext) -> None:
        """Comes before the clock counts the epoch."""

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
