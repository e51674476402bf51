"""Turning the user's batches into what the recursion needs: pre-gradients and curvature."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature, derivatives
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.base import limits
from torch_gen_est.base.devices import COARSE_EPS, is_low_precision, select, send, to_host
from torch_gen_est.base.errors import UnsupportedSetupError
from torch_gen_est.method import Run, concatenate
from torch_gen_est.onsager.assumptions import cause
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.first_layer import Head, Watch
from torch_gen_est.onsager.sgd import UpdateCheck, group_of
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.tape import BatchRecord, StepRecord

_NO_ROWS = as_ids([])


class Observation(NamedTuple):
    """One optimizer step, over all its batches and ranks. Row weights are included.

    Attributes:
        ids: (b,) the rows in the step.
        pre_gradient: (b, q).
        weights: (b,) what each row's loss is multiplied by, on the CPU like the rows' ids.
        tracked: (t,) the rows that have a curvature.
        curvatures: (t, q, q) for each kind.
    """

    rule: Rule
    ids: Tensor
    pre_gradient: Tensor
    weights: Tensor
    tracked: Tensor
    curvatures: dict[Curvature, Tensor]


class _Seen(NamedTuple):
    """A batch whose numbers have not been read, as each read makes the host wait for the device.

    Attributes:
        curvatures: Without the rows' weight.
        nominal: A row's weight in the step's loss, but for a constant factor.
        rounding: The gradient's rounding error, per unit of the size in ``readings``.
        readings: The weight's gradient and its size; if rows are tracked, also their drift, and
            the products of their real gradients and those of the loss that we assume.
    """

    ids: Tensor
    pre_gradient: Tensor
    tracked: Tensor
    curvatures: dict[Curvature, Tensor]
    nominal: float
    rounding: float
    readings: list[Tensor]


class _Batch(NamedTuple):
    ids: Tensor
    pre_gradient: Tensor
    weights: Tensor
    tracked: Tensor
    curvatures: dict[Curvature, Tensor]
    weight_gradient: Tensor
    noise: float


def _join(batches: list[_Batch], device: torch.device) -> _Batch:
    ids, pre_gradient, weights, tracked = concatenate([batch[:4] for batch in batches])
    curvatures = {
        kind: send(torch.cat([batch.curvatures[kind] for batch in batches]), device)
        for kind in batches[0].curvatures
    }
    gradient = torch.stack([batch.weight_gradient for batch in batches]).sum(0)
    noise = sum(batch.noise for batch in batches)
    return _Batch(ids, send(pre_gradient, device), weights, tracked, curvatures, gradient, noise)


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
        self._before = self._check.sample()
        self._seen: list[_Seen] = []
        self._problems: list[str] = []
        self._strikes = 0
        self._factor: float | None = None  # The step's loss over the mean or sum of ours.
        self._peak = 0.0  # The largest typical size of a row's gradient so far.

    @contextmanager
    def watch(self, curved: bool) -> Iterator[None]:
        """``curved`` says that ``end_batch`` will want some rows' curvature."""
        if not self._seen:
            self._before = self._check.sample()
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
        readings, tracked = [*self._check.gradient(watch.features, pre_gradient)], _NO_ROWS
        curvatures: dict[Curvature, Tensor] = {}
        if wanted is not None and len(places := wanted[ids].nonzero()[:, 0]):
            tracked, count = ids[places], len(places)
            drift = self._features.drift(tracked, select(watch.features, places), record.context)
            if count == 1:  # The user's squeeze() would take a single row's dimension away.
                places = places.repeat(2)
            leaf = select(watch.pre_activation, places).to(dtype)
            ours, curvatures = self._derivatives(record, ids[places], leaf, kinds)
            curvatures = {kind: value[:count] for kind, value in curvatures.items()}
            pair = torch.stack([select(pre_gradient, places), ours]).flatten(1)
            readings += [drift, pair @ pair.T / len(places)]
        elif wanted is not None:
            width = pre_gradient.shape[1]
            curvatures = dict.fromkeys(kinds, pre_gradient.new_zeros(0, width, width))
        eps = torch.finfo(watch.pre_gradient.dtype).eps
        rounding = max(4 * eps, COARSE_EPS * is_low_precision(pre_gradient)) / len(ids) ** 0.5
        nominal = self._nominal_weight(record, len(ids))
        self._seen.append(
            _Seen(ids, pre_gradient, tracked, curvatures, nominal, rounding, readings)
        )

    def step(self, step: StepRecord, epochs: int) -> Observation | None:
        """The finished step, or None if it left the first layer alone."""
        seen, self._seen = self._seen, []
        readings = [reading for batch in seen for reading in batch.readings]
        before, after, *readings = to_host([self._before, self._check.sample(), *readings])
        read = iter(readings)
        own = [self._weighed(batch, *islice(read, len(batch.readings))) for batch in seen]
        if step.update is None or not any(step.update.moved):
            return None
        gathered = self._run.ranks.gather((own, self._problems))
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
        alone = len(batches) == len(gathered) == 1
        whole = batches[0] if alone else _join(batches, self._run.training.device)
        scale = self._check.finish(rule, before, after, whole.weight_gradient, whole.noise)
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
            whole.ids,
            _times(scale, whole.pre_gradient),
            _times(scale, whole.weights),
            whole.tracked,
            {kind: _times(scale, curvature) for kind, curvature in whole.curvatures.items()},
        )

    def state_dict(self) -> dict[str, Any]:
        check = {"buffer": self._check.buffer, "noise": self._check.noise}
        return {**check, "factor": self._factor, "peak": self._peak}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        buffer = state["buffer"]
        self._check.buffer = buffer if buffer is None else buffer.cpu()
        self._check.noise, self._factor, self._peak = state["noise"], state["factor"], state["peak"]

    def _deviation(self, epochs: int, problem: str, consequence: str) -> None:
        """Refuse while little is lost. Later, follow as well as we can and say so."""
        if epochs < limits.EARLY_EPOCHS:
            raise UnsupportedSetupError([cause(problem)])
        self._run.notices.warn(
            consequence,
            f"The Onsager correction assumes plain SGD, but {problem}. {consequence}. "
            'method="folds" covers it exactly.',
        )

    def _derivatives(
        self, record: BatchRecord, ids: Tensor, leaf: Tensor, kinds: Collection[Curvature]
    ) -> tuple[Tensor, dict[Curvature, Tensor]]:
        """The scratch copy, still at the weights from before the update, repeats some rows."""
        batch, leaf = self._run.rows.batch(ids), leaf.requires_grad_()
        prediction, target = self._head.predict(batch, leaf, record.context, evaluate=False)
        return derivatives(self._run.objective.loss, prediction, target, leaf, kinds)

    def _weighed(self, seen: _Seen, gradient: Tensor, size: Tensor, *tracked: Tensor) -> _Batch:
        """The batch, given its readings on the CPU."""
        if tracked:
            drift, products = tracked
            (real_size, overlap), (_, our_size) = products.tolist()
            if seen.nominal:
                self._fit_factor(real_size / seen.nominal**2, overlap / seen.nominal, our_size)
            if drift.item() > 0:
                self._problems.append(
                    f"the rows no longer reach {self._name} as they first did (noise, dropout or "
                    "a transformation that changes)"
                )
        weight, noise = seen.nominal * (self._factor or 1.0), seen.rounding * size.item()
        curvatures = {kind: weight * value for kind, value in seen.curvatures.items()}
        weights = gradient.new_full(seen.ids.shape, weight)
        return _Batch(
            seen.ids, seen.pre_gradient, weights, seen.tracked, curvatures, gradient, noise
        )

    def _nominal_weight(self, record: BatchRecord, rows: int) -> float:
        weight = record.context.loss_weight / self._run.ranks.size
        return weight / rows if self._run.objective.averaged else weight

    def _fit_factor(self, real_size: float, overlap: float, our_size: float) -> None:
        """Find the factor between the step's real gradient and that of the loss we assume."""
        self._peak = max(self._peak, our_size)
        if (
            overlap > 0
            and overlap**2 >= (1 - limits.LOSS_GRADIENT_TOLERANCE**2) * real_size * our_size
        ):
            self._factor, self._strikes = overlap / our_size, 0
        elif our_size > 1e-2 * self._peak:  # Once rows are memorised, what is left is rounding.
            self._strikes += 1
            if self._strikes >= limits.LOSS_GRADIENT_STRIKES or self._factor is None:
                self._problems.append(
                    f"the gradient at {self._name} is not that of {self._run.objective.loss.name} "
                    "(dropout, a penalty on activations, or a loss that changed)"
                )
