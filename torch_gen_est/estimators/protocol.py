"""What every method is given, and what it must provide."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_gen_est.capture.objective import Objective
from torch_gen_est.capture.probe import Probe
from torch_gen_est.capture.replica import Replica
from torch_gen_est.capture.routine import Moment, Routine
from torch_gen_est.capture.rows import RowStore
from torch_gen_est.capture.source import Source
from torch_gen_est.capture.steps import Step, Visit
from torch_gen_est.errors import Notices
from torch_gen_est.memory import MemoryBudget
from torch_gen_est.ranks import Ranks


@dataclass
class Run:
    """The training run that is being followed.

    Attributes:
        twin: A copy of the model for anyone's use. Load the weights before running it.
    """

    routine: Routine
    source: Source
    store: RowStore
    twin: Replica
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

    def begin_batch(self, visit: Visit) -> None:
        """The user's forward pass is about to run. Random numbers are the user's: draw none."""

    def end_batch(self, visit: Visit) -> None:
        """The user's backward pass has run, and perhaps the optimizer."""

    def release(self) -> None:
        """Remove all hooks from the user's model."""

    def step(self, step: Step | None) -> None:
        """Follow an update, or with None forget the batches of one that was skipped."""

    def end_epoch(self, moment: Moment) -> None: ...

    def review(self, probe: Probe) -> None:
        """Check again, now and then, what no single step would show to have changed."""

    def predict(self, moment: Moment) -> Predictions:
        """Predictions for the weights as they now stand."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any], moment: Moment, same_optimizer: bool) -> None:
        """Go on from ``state``; with a fresh optimizer unless ``same_optimizer``."""


def concatenate(pieces: list[Any]) -> tuple[Tensor, ...]:
    """Join tuples of tensors, position by position."""
    return tuple(torch.cat(column) for column in zip(*pieces, strict=True))
