"""What the two ways of estimating, folds and the Onsager correction, have in common."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import Event, StepContext


class Predictions(NamedTuple):
    """For each row: its prediction had it been left out of training, its real one, its target."""

    out_of_sample: Tensor
    in_sample: Tensor
    target: Tensor


class Method(Protocol):
    """Follows a run from its tape, and predicts each row as if training had not seen it.

    Any call may raise ``UnsupportedSetupError``. It then does so on every rank.
    """

    def replay(self, events: Sequence[Event]) -> None:
        """Follow what training has done since the last call."""

    def use(self, profile: StepProfile) -> None:
        """Go on under a new profile, because the step has changed."""

    def predict(self, model: ModelCopy, context: StepContext) -> Predictions:
        """Predict every row. ``model`` holds the user's weights, for the in-sample predictions."""

    def state_dict(self, context: StepContext) -> dict[str, Any]:
        """The state for a checkpoint. Rows that are new may first be read under ``context``."""

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        """Go on from ``state``. Unless ``same_optimizer``, the optimizer starts afresh."""


def concatenate(pieces: list[Any]) -> tuple[Tensor, ...]:
    """Join tuples of tensors, position by position."""
    return tuple(torch.cat(column) for column in zip(*pieces, strict=True))
