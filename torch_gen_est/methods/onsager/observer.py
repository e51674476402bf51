"""Turning the user's batches into what the recursion needs: pre-gradients and curvature."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.errors import EARLY_EPOCHS, UnsupportedSetupError
from torch_gen_est.methods.onsager.assumptions import cause
from torch_gen_est.methods.onsager.curvature import Curvature, derivatives
from torch_gen_est.methods.onsager.features import Features
from torch_gen_est.methods.onsager.first_layer import Head, Watch
from torch_gen_est.methods.onsager.sgd import Rule, UpdateCheck, group_of
from torch_gen_est.methods.protocol import Run, concatenate
from torch_gen_est.training.record import BatchRecord, StepRecord

_TOLERANCE = 0.05
_STRIKES = 3  # A kink (ReLU, Huber) or rounding can spoil the comparison of a single batch.
_NO_ROWS = torch.zeros(0, dtype=torch.int64)


class Observation(NamedTuple):
    """One optimizer step, over all its batches and ranks. Row weights are included.

    Attributes:
        ids: (b,) the rows in the step.
        pre_gradient: (b, q).
        weights: (b,) what each row's loss is multiplied by.
        tracked: (t,) the rows that have a curvature.
        curvatures: (t, q, q) for each kind.
    """

    rule: Rule
    ids: Tensor
    pre_gradient: Tensor
    weights: Tensor
    tracked: Tensor
    curvatures: dict[Curvature, Tensor]


class _Batch(NamedTuple):
    ids: Tensor
    pre_gradient: Tensor
    weights: Tensor
    tracked: Tensor
    curvatures: dict[Curvature, Tensor]
    weight_gradient: Tensor
    noise: float


def _join(batches: list[_Batch]) -> _Batch:
    ids, pre_gradient, weights, tracked = concatenate([batch[:4] for batch in batches])
    kinds = batches[0].curvatures
    curvatures = {kind: torch.cat([batch.curvatures[kind] for batch in batches]) for kind in kinds}
    gradient = torch.stack([batch.weight_gradient for batch in batches]).sum(0)
    noise = sum(batch.noise for batch in batches)
    return _Batch(ids, pre_gradient, weights, tracked, curvatures, gradient, noise)


def _times(factor: float, tensor: Tensor) -> Tensor:
    return tensor if factor == 1 else factor * tensor


class Observer:
    """Watches the first layer, and checks at every step that the assumptions still hold."""

    def __init__(self, run: Run, head: Head, features: Features) -> None:
        self._run, self._head, self._features = run, head, features
        self._layer: Any = run.training.modules[head.index]
        self._name = run.scratch.name(head.layer)
        weight: Any = self._layer.weight
        self._group = group_of(run.training, weight) or 0
        self._position = next(i for i, p in enumerate(run.training.parameters) if p is weight)
        self._check = UpdateCheck(weight)
        self._watch: Watch | None = None
        self._batches: list[_Batch] = []
        self._problems: list[str] = []
        self._strikes = 0
        self._factor: float | None = None  # The step's loss over the mean or sum of ours.
        self._peak = 0.0  # The largest typical size of a row's gradient so far.

    @contextmanager
    def watch(self, curved: bool) -> Iterator[None]:
        """``curved`` says that ``end_batch`` will want some rows' curvature."""
        if not self._batches:
            self._check.begin_step()
        if curved:
            self._run.scratch.load_weights()
        watch = self._watch = Watch(self._layer)
        try:
            yield
        finally:
            watch.remove()

    def end_batch(
        self, record: BatchRecord, wanted: Tensor | None, kinds: Collection[Curvature]
    ) -> None:
        """``wanted`` marks the stored rows whose curvature is needed, if any is."""
        watch, self._watch = self._watch, None
        if watch is None or watch.pre_gradient is None:
            return
        assert watch.features is not None
        assert watch.pre_activation is not None
        ids, ranks = record.ids_by_rank[self._run.ranks.rank], self._run.ranks.size
        if watch.calls > 1 or watch.pre_gradient.shape[:-1] != ids.shape:
            self._problems.append(f"{self._name} did not run exactly once on the batch's rows")
            return
        dtype, scale = self._layer.weight.dtype, 1 / (ranks * (record.context.loss_scale or 1.0))
        pre_gradient = _times(scale, watch.pre_gradient.to(dtype))
        tracked, curvatures = _NO_ROWS, {}
        if wanted is not None:
            places = wanted[ids].nonzero()[:, 0]
            tracked, outputs = ids[places], watch.pre_activation
            curvatures = self._curvatures(record, ids, places, outputs, pre_gradient, kinds)
            if self._features.drifted(tracked, watch.features[places], record.context):
                self._problems.append(
                    f"the rows no longer reach {self._name} as they first did (noise, dropout or "
                    "a transformation that changes)"
                )
        gradient, size = self._check.gradient(watch.features, pre_gradient)
        noise = 4 * torch.finfo(watch.pre_gradient.dtype).eps * size
        weight = self._nominal_weight(record, len(ids)) * (self._factor or 1.0)
        weights = pre_gradient.new_full(ids.shape, weight)
        self._batches.append(
            _Batch(ids, pre_gradient, weights, tracked, curvatures, gradient, noise)
        )

    def step(self, step: StepRecord, epochs: int) -> Observation | None:
        """The finished step, or None if it left the first layer alone."""
        own, self._batches = (self._batches, self._problems), []
        if step.update is None or not any(step.update.moved):
            return None
        gathered = self._run.ranks.gather(own, self._run.training.device)
        batches = [batch for rank_batches, _ in gathered for batch in rank_batches]
        if problems := [problem for _, found in gathered for problem in found]:
            raise UnsupportedSetupError(map(cause, problems))
        if not step.update.moved[self._position]:
            self._deviation(
                epochs,
                f"{self._name} was frozen at step {step.number + 1}",
                "The estimate follows this, but does not count what later layers memorise",
            )
            return None
        if not batches:
            raise UnsupportedSetupError([cause(f"{self._name} was updated without running")])
        rule = Rule.read(step.update.settings[self._group])
        whole = batches[0] if len(batches) == 1 else _join(batches)
        scale = self._check.finish(rule, whole.weight_gradient, whole.noise)
        if scale is None:
            problem = (
                f"at step {step.number + 1} the update of {self._name} was not SGD on the loss of "
                "its rows (a penalty in the loss, edited gradients, or another optimizer)"
            )
            raise UnsupportedSetupError([cause(problem)])
        if scale < 1:
            self._deviation(
                epochs,
                f"the gradient was clipped at step {step.number + 1}",
                "The estimate treats this as a smaller step, which is an approximation",
            )
        return Observation(
            rule,
            whole.ids.cpu(),
            _times(scale, whole.pre_gradient),
            _times(scale, whole.weights),
            whole.tracked.cpu(),
            {kind: _times(scale, curvature) for kind, curvature in whole.curvatures.items()},
        )

    def state_dict(self) -> dict[str, Any]:
        check = {"buffer": self._check.buffer, "noise": self._check.noise}
        return {**check, "factor": self._factor, "peak": self._peak}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        buffer = state["buffer"]
        self._check.buffer = buffer if buffer is None else buffer.to(self._layer.weight.device)
        self._check.noise, self._factor, self._peak = state["noise"], state["factor"], state["peak"]

    def _deviation(self, epochs: int, problem: str, consequence: str) -> None:
        """Refuse while little is lost. Later, follow as well as we can and say so."""
        if epochs < EARLY_EPOCHS:
            raise UnsupportedSetupError([cause(problem)])
        self._run.notices.warn(
            consequence,
            f"The Onsager correction assumes plain SGD, but {problem}. {consequence}. "
            'method="folds" covers it exactly.',
        )

    def _curvatures(
        self,
        record: BatchRecord,
        ids: Tensor,
        places: Tensor,
        pre_activation: Tensor,
        pre_gradient: Tensor,
        kinds: Collection[Curvature],
    ) -> dict[Curvature, Tensor]:
        """The scratch copy, still at the weights from before the update, repeats some rows."""
        run, width, count = self._run, pre_gradient.shape[1], len(places)
        if not count:
            return dict.fromkeys(kinds, pre_gradient.new_zeros(0, width, width))
        if count == 1:  # The user's squeeze() would take a single row's dimension away.
            places = places.repeat(2)
        leaf = pre_activation[places].to(pre_gradient.dtype).requires_grad_()
        batch = run.rows.batch(ids[places])
        prediction, target = self._head.predict(batch, leaf, record.context, evaluate=False)
        ours, curvatures = derivatives(run.objective.loss, prediction, target, leaf, kinds)
        nominal = self._nominal_weight(record, len(ids))
        weight = nominal * self._fit_factor(pre_gradient[places] / nominal, ours)
        return {kind: weight * value[:count] for kind, value in curvatures.items()}

    def _nominal_weight(self, record: BatchRecord, rows: int) -> float:
        """A row's weight in the step's loss, but for a constant factor."""
        weight = record.context.loss_weight / self._run.ranks.size
        return weight / rows if self._run.objective.averaged else weight

    def _fit_factor(self, real: Tensor, ours: Tensor) -> float:
        """The factor between the step's real gradient and that of the loss we assume."""
        pair = torch.stack([real.flatten(), ours.flatten()])
        (real_size, overlap), (_, our_size) = (pair @ pair.T / len(real)).tolist()
        self._peak = max(self._peak, our_size)
        if overlap > 0 and overlap**2 >= (1 - _TOLERANCE**2) * real_size * our_size:
            self._factor, self._strikes = overlap / our_size, 0
        elif our_size > 1e-2 * self._peak:  # Once rows are memorised, what is left is rounding.
            self._strikes += 1
            if self._strikes >= _STRIKES or self._factor is None:
                self._problems.append(
                    f"the gradient at {self._name} is not that of {self._run.objective.loss.name} "
                    "(dropout, a penalty on activations, or a loss that changed)"
                )
        return self._factor or 1.0
