"""The interface of this rank's fold copies, which run either one by one or stacked."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from torch import Tensor

from torch_gen_est.folds.dealer import Share
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext, TraceCheck, Update

T = TypeVar("T")
Scored = tuple[Tensor, ...]  # The ids of a batch's rows, and what ``StepProfile.score`` gave.


class DealtStep(NamedTuple):
    """One step of the user's, as this rank's copies are to take it.

    Attributes:
        shares: For each copy, its rows in each part of the step.
        contexts: For each part, what the step could see.
        update: What the optimizer did, or None if the copies only run forward.
        seed: Where the seeds for the copies' dropout masks begin.
        checks: For each batch of the step, how a trace fared on it.
    """

    shares: list[list[Share]]
    contexts: list[StepContext]
    update: Update | None
    seed: int
    checks: list[TraceCheck | None]


class Copies(Protocol):
    """Trains and scores the copies. Rank ``r`` holds those of the folds ``r, r + ranks, ...``.

    Attributes:
        members: The copies, by fold. Call :meth:`catch_up` before looking at them.
        mid_step: Whether a step was cut short, which leaves the copies at different steps.
        uses_traces: Whether the user's step must be compared with a trace, for the copies' sake.
    """

    members: dict[int, TrainedCopy]
    mid_step: bool
    uses_traces: bool

    @property
    def path(self) -> str:
        """How the copies run and why, in words that follow "The copies run"."""

    def train(self, step: DealtStep, profile: StepProfile) -> None:
        """Take a step, now or by the next :meth:`catch_up`.

        A ``KeyboardInterrupt`` in the user's code is raised only once all copies have taken it.
        """

    def adopt_settings(self, update: Update) -> None:
        """Follow an optimizer step that had no gradients, but perhaps new settings."""

    def repeat_update(self, update: Update) -> None:
        """Step once more on the gradients of the last step."""

    def catch_up(self, optimizers: bool = False) -> None:
        """Bring the members' weights up to date, and with ``optimizers`` their optimizers too."""

    def score(
        self,
        held_out: dict[int, list[Tensor]],
        model: ModelCopy,
        in_sample: list[Tensor],
        profile: StepProfile,
        context: StepContext,
    ) -> tuple[list[Scored], list[Scored]]:
        """Score each copy on its ``held_out`` batches of ids, and ``model`` on ``in_sample``."""


def despite_interrupt(compute: Callable[[], T]) -> tuple[T, KeyboardInterrupt | None]:
    """The result of ``compute``, which must be safe to repeat, and the interrupt it met, if any."""
    try:
        return compute(), None
    except KeyboardInterrupt as interrupt:
        return compute(), interrupt
