"""Prediction intervals from the fold copies' outputs: searched for, or as a module to export."""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import Parameter, Signature, signature
from typing import Any

from torch import Tensor, nn

from torch_gen_est.algorithms.conformal import Tail, upper_from_tail
from torch_gen_est.ensemble.calibration import Ends, split_ends
from torch_gen_est.ensemble.members import MemberHolder, as_table, call_member
from torch_gen_est.ensemble.predicting import leaves


def cv_plus_bounds(
    predictions: Sequence[Tensor], ends: Ends | None, width: int, upper: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return ``(low, high)`` in the shape, dtype and device of each copy's prediction.

    Args:
        upper: Gives the upper bounds ``(rows, width)`` for centres ``(K, rows, width)``.
    """
    lows, highs = zip(*(split_ends(prediction, ends) for prediction in predictions), strict=True)
    low, high = -upper(-as_table(lows, width)), upper(as_table(highs, width))
    like = lows[0]

    def shaped(bound: Tensor) -> Tensor:
        return bound.reshape(like.shape).to(like.dtype).to(like.device)

    # Below a coverage of one half, or between quantiles, the two bounds can cross.
    return shaped(low.minimum(high)), shaped(high.maximum(low))


class IntervalModule(MemberHolder):
    """Takes the model's arguments, and returns ``(low, high)`` at one coverage.

    Args:
        copies: The fold copies. They are held, not copied.
        entry: The name of the submodule that is called in each; empty for the copy itself.
        leaf: The position of the prediction among the leaves of an output.
    """

    scores: Tensor
    weights: Tensor
    allowed: Tensor

    def __init__(
        self, copies: Sequence[nn.Module], entry: str, leaf: int, ends: Ends | None, tail: Tail
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(copies)
        self._entry, self._leaf, self._ends, self._depth = entry, leaf, ends, tail.depth
        device = next((parameter.device for parameter in self.parameters()), None)
        for name in ("scores", "weights", "allowed"):
            # Apple's GPUs have no float64, so there the scores stay on the CPU.
            place = "cpu" if device is None or device.type == "mps" else device
            self.register_buffer(name, getattr(tail, name).to(place))
        # torch.export matches ``dynamic_shapes`` to the signature, so it has to be the model's.
        forward: Any = partial(IntervalModule.forward, self)
        forward.__signature__ = _plain_signature(copies[0].get_submodule(entry))
        self.forward = forward  # type: ignore[method-assign]
        self.requires_grad_(False).eval()

    def forward(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        called = [member.get_submodule(self._entry) for member in self.members]
        predictions = [leaves(call_member(each, args, kwargs))[self._leaf] for each in called]
        return cv_plus_bounds(predictions, self._ends, self.scores.shape[0], self._upper)

    def _upper(self, centres: Tensor) -> Tensor:
        tail = Tail(self.scores, self.weights, self.allowed, self._depth)
        return upper_from_tail(centres.to(self.scores.device).to(self.scores.dtype), tail)


def _plain_signature(model: nn.Module) -> Signature:
    """The signature of ``forward`` without its annotations, which may not be picklable."""
    parameters = signature(model.forward).parameters.values()
    return Signature([parameter.replace(annotation=Parameter.empty) for parameter in parameters])
