"""Turning the user's batches into what the correction needs: pre-gradients and curvature."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.base.devices import COARSE_EPS, is_low_precision, is_same, select, send, to_host
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.onsager.assumptions import unsupported
from torch_gen_est.onsager.correction import Observation
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.first_layer import Call, FirstLayer
from torch_gen_est.onsager.regime import Verdicts
from torch_gen_est.onsager.sgd import UpdateCheck, checked_columns, group_of
from torch_gen_est.onsager.tracking import TrackedRows
from torch_gen_est.step.lending import Values
from torch_gen_est.step.optimizers import parameters_of
from torch_gen_est.step.record import Clock, Step
from torch_gen_est.step.weights import sample

# The step's gradient may miss that of the recognised loss by this share, in fewer batches running
# than the second number. A kink (ReLU, Huber) or rounding can spoil a single batch, but
# does not halve or double its gradient.
_TOLERANCE, _STRIKES = 0.05, 3
# Once the rows' mean squared gradient is below this share of its peak, they are memorised. What is
# left of the gradient is then mostly rounding, and says nothing against the loss that we assume.
_MEMORISED = 1e-2
# A row's features may move by this share of their length. Half precision rounds by less.
_MOST_DRIFT = 0.05


class _Part(NamedTuple):
    """One or more batches, with the fields of an :class:`Observation` and two for the check.

    Attributes:
        weight_gradient: Their gradient in the checked columns of the first layer's weight.
        noise: How large its rounding error may be.
    """

    ids: Tensor
    pre_gradient: Tensor
    weights: Tensor
    tracked: Tensor
    curvatures: dict[Curvature, Tensor]
    weight_gradient: Tensor
    noise: float


class _Snapshot(NamedTuple):
    """The checked columns of the first layer's weight, and a sample of all trained weights."""

    first: Tensor
    every: Tensor


class Observer:
    """Watches the user's first layer, and checks by value that the assumptions still hold.

    The update is checked at every step. The features and the loss's gradient are checked in the
    batches whose tracked rows are run again, which also gives those rows' curvature.

    Attributes:
        doubts_loss: Whether the last check found another loss than we assume, or another factor.
    """

    def __init__(
        self, first: FirstLayer, features: Features, verdicts: Verdicts, clock: Clock, ranks: Ranks
    ) -> None:
        self._first, self._features, self._verdicts = first, features, verdicts
        self._clock, self._ranks = clock, ranks
        self._weight = first.layer.weight
        self._optimizer = first.scorer.runner.optimizers[0]
        self._group = group_of(self._optimizer, self._weight) or 0
        self._check = UpdateCheck(self._weight)
        self._before = self._snapshot()
        self._after: _Snapshot | None = None
        self._values: Values | None = None
        self._calls: list[Call] = []
        self._pre_gradients: list[Tensor] = []
        self._parts: list[_Part] = []  # This rank's batches, since the gradients were last zeroed.
        self._problems: list[str] = []  # They wait for the step, where all ranks refuse together.
        self._factor: float | None = None
        self._strikes = 0  # How many batches running have fitted no factor.
        self._peak = 0.0  # The largest mean squared gradient of a batch's tracked rows so far.
        self.doubts_loss = False

    @property
    def factor(self) -> float:
        """The step's loss over the mean or sum of the recognised one, as it was last found."""
        return self._factor or 1.0

    @contextmanager
    def watch(self, runs_again: bool) -> Iterator[None]:
        """Inside, hooks read the user's first layer for one batch. They change nothing.

        Rows are run again at the weights from before the update, so ``runs_again`` copies those.
        """
        self._before = self._snapshot()
        self._values = self._first.scorer.weights.current() if runs_again else None
        self._calls, self._pre_gradients = calls, pre_gradients = [], []
        own_layer, address = self._first.layer, self._weight.data_ptr()

        def hook(layer: nn.Module, args: Any, kwargs: Any, output: Tensor) -> None:
            if torch.compiler.is_compiling() or not output.requires_grad:
                return
            # Another estimator may have lent the model, or a callback may have copied it.
            if layer is own_layer and own_layer.weight.data_ptr() == address:
                features = args[0] if args else kwargs["input"]
                calls.append(Call(features.detach(), output.detach().clone()))
                output.register_hook(lambda found: pre_gradients.append(found.detach().clone()))

        with own_layer.register_forward_hook(hook, with_kwargs=True, prepend=True):
            yield

    def follow(
        self, step: Step, tracked: TrackedRows, kinds: Collection[Curvature]
    ) -> Observation | None:
        """Take in the batch that was just watched.

        Args:
            tracked: The rows to run again, if the batch was watched for that.
            kinds: The kinds of curvature to take.

        Returns:
            The whole step over all ranks, if the batch has closed one that trained the first layer.
        """
        if step.opens:
            self._parts, self.doubts_loss = [], self._strikes > 0
        ids = step.ids_by_rank[self._ranks.rank]
        if len(self._calls) == 1 and self._calls[0].features.shape[:-1] == ids.shape:
            if self._pre_gradients:
                self._parts.append(self._part(step, ids, tracked, kinds))
        elif self._pre_gradients:
            self._problems.append(
                f"{self._first.name} did not run exactly once on the batch's rows"
            )
        self._calls, self._pre_gradients, self._values = [], [], None

        samples = to_host([*self._before, *self._snapshot()])
        before, after = _Snapshot(*samples[:2]), _Snapshot(*samples[2:])
        if self._after and not is_same(self._after.every, before.every):
            self._problems.append("the weights were changed between two steps, as by a clamp")
        self._after = after
        return self._close(step, before, after) if step.closes else None

    def state_dict(self) -> dict[str, Any]:
        check = self._check
        of_check = {"columns": check.columns, "buffer": check.buffer, "noise": check.noise}
        return {**of_check, "factor": self._factor, "peak": self._peak}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # A state that does not list its columns has a buffer for single, evenly spaced ones.
        columns = state.get("columns", checked_columns(self._weight, run=1))
        self._check.columns = columns.to(self._weight.device)
        self._check.buffer = None if state["buffer"] is None else state["buffer"].cpu()
        self._check.noise, self._factor, self._peak = state["noise"], state["factor"], state["peak"]

    def _snapshot(self) -> _Snapshot:
        every = torch.cat([sample(parameter) for parameter in parameters_of([self._optimizer])])
        return _Snapshot(self._check.sample(self._weight), every)

    def _part(
        self, step: Step, ids: Tensor, tracked: TrackedRows, kinds: Collection[Curvature]
    ) -> _Part:
        """Work out one batch's share of the step, and check its tracked rows."""
        first, (features, pre_activation) = self._first, self._calls[0]
        found = self._pre_gradients[-1]
        # The ranks' gradients are averaged, and a gradient scaler's factor is taken out again.
        scale = 1 / (self._ranks.size * (step.loss_scale or 1.0))
        pre_gradient = _times(scale, found.to(self._weight.dtype))
        # This would be each row's weight in the step's loss, were that just a mean or a sum.
        rows = len(ids) if first.scorer.profile.averaged else 1
        nominal = 1 / (self._ranks.size * step.divisor * rows)

        columns = self._check.sample(features).to(pre_gradient.dtype)
        # The gradient's rounding error is in proportion to the norms of its two factors.
        readings = [pre_gradient.T @ columns, vector_norm(pre_gradient) * vector_norm(columns)]

        again, curvatures, context = ids[:0], {}, step.context
        if self._values:
            places = (tracked.places[ids] >= 0).nonzero()[:, 0]
            again, width = ids[places], pre_gradient.shape[1]
            curvatures = dict.fromkeys(kinds, pre_gradient.new_zeros(0, width, width))
        if len(again):
            output = select(pre_activation, places)
            assumed, curvatures = first.derivatives(again, kinds, context, self._values, output)
            both = torch.stack([select(pre_gradient, places) / nominal, assumed]).flatten(1)
            drift = self._features.drift(again, select(features, places), context)
            readings += [both @ both.T / len(again), drift]
        weight_gradient, size, *of_tracked = to_host(readings)  # The host waits only once.
        if of_tracked:
            self._check_rows(*of_tracked)
        rounding = max(4 * torch.finfo(found.dtype).eps, COARSE_EPS * is_low_precision(found))
        weight = nominal * self.factor
        return _Part(
            ids=ids,
            pre_gradient=pre_gradient,
            weights=weight_gradient.new_full(ids.shape, weight),
            tracked=again,
            curvatures={kind: weight * value for kind, value in curvatures.items()},
            weight_gradient=weight_gradient,
            noise=rounding * size.item() / len(ids) ** 0.5,
        )

    def _check_rows(self, products: Tensor, drift: Tensor) -> None:
        """Check the tracked rows' features, and find the factor between the step's loss and ours.

        ``products`` (2, 2) are the mean inner products of the rows' real pre-gradients and those of
        the loss that we assume. If the two keep pointing apart, there is no such factor.
        """
        if drift > _MOST_DRIFT:
            self._problems.append(
                f"the rows no longer reach {self._first.name} as they first did (noise, dropout or "
                "a transformation that changes)"
            )
        (real_square, overlap), (_, assumed_square) = products.tolist()
        if not math.isfinite(real_square):  # A gradient scaler has overflowed, and skips this step.
            return
        self._peak = max(self._peak, assumed_square)
        if overlap > 0 and overlap * overlap >= (1 - _TOLERANCE**2) * real_square * assumed_square:
            factor = overlap / assumed_square
            self.doubts_loss = abs(factor / (self._factor or factor) - 1) > _TOLERANCE
            self._factor, self._strikes = factor, 0
        elif assumed_square > _MEMORISED * self._peak:
            self._strikes, self.doubts_loss = self._strikes + 1, True
            is_far = not 1 / 4 < real_square / (assumed_square * self.factor**2) < 4
            if self._strikes >= _STRIKES or self._factor is None or is_far:
                self._problems.append(
                    f"the gradient at {self._first.name} is not that of {self._first.loss.name} "
                    "(dropout, a penalty on activations, or a loss that changed)"
                )

    def _close(self, step: Step, before: _Snapshot, after: _Snapshot) -> Observation | None:
        """Join all ranks' batches, and check that the first layer took SGD's step on them."""
        by_rank = self._ranks.gather((self._parts, self._problems))
        if problems := [problem for _, own in by_rank for problem in own]:
            raise unsupported(*problems)
        parts, self._parts = [part for own, _ in by_rank for part in own], []
        name, number = self._first.name, self._clock.steps + 1
        rule, scale = Rule.read(step.settings[0][self._group]), None
        stood_still = after.first.equal(before.first)
        if parts:
            whole = (
                parts[0] if len(parts) == len(by_rank) == 1 else _join(parts, self._weight.device)
            )
            if not stood_still or whole.weight_gradient.isfinite().all():
                scale = self._check.gradient_scale(rule, before.first, after.first, *whole[-2:])
        if scale is None and stood_still:
            if not is_same(after.every, before.every):  # Otherwise the whole step was skipped.
                self._verdicts.deviates(
                    f"{name} was frozen at step {number}",
                    "The estimate follows this, but does not count what later layers memorise",
                )
            return None
        if not parts:
            raise unsupported(f"{name} was updated without running, or torch.compile hides it")
        if scale is None:
            raise unsupported(
                f"at step {number} the update of {name} was not SGD on the loss of its rows (a "
                "penalty in the loss, edited gradients, or another optimizer)"
            )
        if scale < 1:
            self._verdicts.deviates(
                f"the gradient was clipped at step {number}",
                "The estimate treats this as a smaller step, which is an approximation",
            )
        return Observation(
            rule=rule,
            ids=whole.ids,
            pre_gradient=_times(scale, whole.pre_gradient),
            weights=_times(scale, whole.weights),
            tracked=whole.tracked,
            curvatures={kind: _times(scale, value) for kind, value in whole.curvatures.items()},
        )


def _join(parts: list[_Part], device: torch.device) -> _Part:
    """Make one batch of several, with its pre-gradients and curvatures on ``device``."""
    curvatures = {
        kind: send(torch.cat([part.curvatures[kind] for part in parts]), device)
        for kind in parts[0].curvatures
    }
    return _Part(
        ids=torch.cat([part.ids for part in parts]),
        pre_gradient=send(torch.cat([part.pre_gradient for part in parts]), device),
        weights=torch.cat([part.weights for part in parts]),
        tracked=torch.cat([part.tracked for part in parts]),
        curvatures=curvatures,
        weight_gradient=torch.stack([part.weight_gradient for part in parts]).sum(0),
        noise=sum(part.noise for part in parts),
    )


def _times(factor: float, tensor: Tensor) -> Tensor:
    """Multiply, but skip the work in the usual case of a factor of 1."""
    return tensor if factor == 1 else factor * tensor
