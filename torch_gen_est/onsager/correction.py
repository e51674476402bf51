"""What the two forms of the correction, the recursion and the tangents, have in common."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.step.lending import Context


class Observation(NamedTuple):
    """One optimizer step, over all its batches and ranks. Row weights are included.

    Checkpoints hold these fields by position.

    Attributes:
        rule: The first layer's learning rate, momentum and weight decay in this step.
        ids: (b,) the rows in the step.
        pre_gradient: (b, q) their pre-gradients.
        weights: (b,) what each row's loss is multiplied by, on the CPU like the rows' ids.
        tracked: (t,) the rows that have a curvature.
        curvatures: (t, q, q) for each kind that was asked for.
    """

    rule: Rule
    ids: Tensor
    pre_gradient: Tensor
    weights: Tensor
    tracked: Tensor
    curvatures: dict[Curvature, Tensor]


class Shift(NamedTuple):
    """What leaving each row out of training would have changed for that row.

    Attributes:
        pre_activation: (m, q) what is added to its pre-activation.
        outputs: (m, C) what the later layers' change then adds to its outputs, on the loss's
            natural scale. None if the form does not follow the later layers.
    """

    pre_activation: Tensor
    outputs: Tensor | None


class Correction(Protocol):
    """Follows the optimizer's steps, and works out each row's :class:`Shift` from them.

    When a step is added, the user's model must be at the weights that this step left.
    """

    @property
    def curvature_kinds(self) -> Sequence[Curvature]:
        """The kinds of curvature that an observation must hold."""

    def catch_up(self, observations: Sequence[Observation], context: Context) -> None:
        """Follow all the steps that were taken before this correction was built."""

    def add(self, observation: Observation, context: Context) -> None:
        """Follow one more step."""

    def end_epoch(self) -> str | None:
        """Close an epoch, and return why its steps were too large for this form, if they were."""

    def shift(self, context: Context) -> Shift:
        """Return the shift of every row, after the steps so far."""

    def quantities(self) -> dict[str, Any]:
        """Return copies of those of the paper's quantities that this form has, by name.

        A ``curvature`` is that of the rows ``tracked``.
        """

    def state_dict(self) -> dict[str, Any]:
        """Return the entries that this form fills in the method's saved state."""

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Go on from the method's state. Unless ``same_optimizer``, momentum starts afresh."""
