"""Turning the user's batches into what the correction needs: pre-gradients and curvature."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature, derivatives
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.base import limits
from torch_gen_est.base.clock import Clock
from torch_gen_est.base.devices import COARSE_EPS, is_low_precision, select, send, to_host
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.onsager.assumptions import cause
from torch_gen_est.onsager.correction import Observation
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.first_layer import Head, LayerWatch
from torch_gen_est.onsager.sgd import UpdateCheck, checked_columns, group_of
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.tape import Batch, Step, StepContext
from torch_gen_est.watch.live import LiveRun

_NO_ROWS = as_ids([])


class _Tracked(NamedTuple):
    """What was taken from the t tracked rows of a batch.

    Attributes:
        ids: (t,) the rows.
        curvatures: (t, q, q) for each kind, without the rows' weight.
        readings: The last two arguments of ``Observer._weigh``; none if there are no such rows.
    """

    ids: Tensor
    curvatures: dict[Curvature, Tensor]
    readings: list[Tensor]


class _UnreadBatch(NamedTuple):
    """A batch whose numbers have not been read, as each read makes the host wait for the device.

    Attributes:
        nominal_weight: A row's weight in the step's loss, but for a constant factor.
        rounding: The rounding error of the weight's gradient, per unit of that gradient's size.
        readings: The tensors to read, in the order of the arguments of ``Observer._weigh``.
    """

    ids: Tensor
    pre_gradient: Tensor
    tracked: _Tracked
    nominal_weight: float
    rounding: float
    readings: list[Tensor]


class _WeighedBatch(NamedTuple):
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


class Observer:
    """Watches the user's first layer, and checks that the assumptions still hold.

    The update is checked at every step. The features and the loss's gradient are checked in the
    batches whose tracked rows are run again, which also gives those rows' curvature.

    Run each batch inside :meth:`watch`, and then call :meth:`end_batch`. Call :meth:`step` when
    the batches' gradients have been used or thrown away.
    """

    def __init__(
        self,
        live: LiveRun,
        data: Intake,
        head: Head,
        features: Features,
        clock: Clock,
        ranks: Ranks,
        notices: Notices,
    ) -> None:
        self._data = data
        self._head = head
        self._features = features
        self._clock = clock
        self._ranks = ranks
        self._notices = notices
        self._runner = live.runner
        self._device = live.runner.device
        self._name = head.name
        self._layer: Any = live.modules[head.index]
        weight: Any = self._layer.weight
        self._group = group_of(live.optimizer, weight) or 0
        self._position = next(index for index, own in enumerate(live.parameters) if own is weight)
        self._check = UpdateCheck(weight)
        self._weight_before = self._check.sample()
        self._watch: LayerWatch | None = None
        self._unread: list[_UnreadBatch] = []
        self._problems: list[str] = []  # They wait for the step, where all ranks refuse together.
        self._factor: float | None = None  # The step's loss over the mean or sum of ours.
        self._factor_moved = False  # Whether the last step's check found another factor.
        self._strikes = 0  # How many batches running have fitted no such factor.
        self._peak = 0.0  # The largest mean squared gradient of a batch's tracked rows so far.

    @property
    def factor(self) -> float:
        """The step's loss over the mean or sum of the recognised one, as it was last found."""
        return self._factor or 1.0

    @property
    def doubts_loss(self) -> bool:
        """Whether the last check found another loss than we assume, or that loss scaled anew."""
        return self._strikes > 0 or self._factor_moved

    @contextmanager
    def watch(self, runs_again: bool) -> Iterator[None]:
        """Inside, the user's first layer is watched for one batch.

        Rows are run again at the weights from before the update, so with ``runs_again`` the head's
        copy of the model takes those on first.
        """
        if not self._unread:
            self._weight_before = self._check.sample()
        if runs_again:
            self._head.model.load_weights()
        watch = LayerWatch(self._layer)
        self._watch = watch
        try:
            yield
        finally:
            watch.remove()

    def end_batch(self, batch: Batch, wanted: Tensor | None, kinds: Collection[Curvature]) -> None:
        """Take what is needed from the batch that was just watched.

        Args:
            wanted: (m,) marks the rows to run again; None if there are none.
            kinds: The kinds of curvature to take.
        """
        watch, self._watch = self._watch, None
        if watch is None or watch.pre_gradient is None:
            return
        assert watch.features is not None
        ids = batch.ids_by_rank[self._ranks.rank]
        if watch.calls > 1 or watch.pre_gradient.shape[:-1] != ids.shape:
            self._problems.append(f"{self._name} did not run exactly once on the batch's rows")
            return

        # The ranks' gradients are averaged, and a gradient scaler's factor is taken out again.
        scale = 1 / (self._ranks.size * (batch.context.loss_scale or 1.0))
        pre_gradient = _times(scale, watch.pre_gradient.to(self._layer.weight.dtype))
        weight_gradient, size = self._check.gradient(watch.features, pre_gradient)
        if wanted is None:
            tracked = _Tracked(_NO_ROWS, curvatures={}, readings=[])
        else:
            places = wanted[ids].nonzero()[:, 0]
            with self._runner.isolated():
                tracked = self._track(watch, ids, places, pre_gradient, kinds, batch.context)

        rounding = 4 * torch.finfo(watch.pre_gradient.dtype).eps
        if is_low_precision(pre_gradient):
            rounding = max(rounding, COARSE_EPS)
        unread = _UnreadBatch(
            ids=ids,
            pre_gradient=pre_gradient,
            tracked=tracked,
            nominal_weight=self._nominal_weight(batch.context, len(ids)),
            rounding=rounding / len(ids) ** 0.5,
            readings=[weight_gradient, size, *tracked.readings],
        )
        self._unread.append(unread)

    def step(self, step: Step) -> Observation | None:
        """Return the finished step, over all ranks, or None if it left the first layer alone."""
        before, after, own_batches = self._read_batches()
        if step.update is None or not any(step.update.moved):
            return None
        batches = self._gather(own_batches)
        if not step.update.moved[self._position]:
            self._report_deviation(
                f"{self._name} was frozen at step {step.number + 1}",
                "The estimate follows this, but does not count what later layers memorise",
            )
            return None
        if not batches:
            raise UnsupportedSetupError([cause(f"{self._name} was updated without running")])

        rule = Rule.read(step.update.settings[self._group])
        needs_joining = len(batches) > 1 or self._ranks.size > 1
        whole = _join(batches, self._device) if needs_joining else batches[0]
        scale = self._check.gradient_scale(rule, before, after, whole.weight_gradient, whole.noise)
        if scale is None:
            problem = (
                f"at step {step.number + 1} the update of {self._name} was not SGD on the loss of "
                "its rows (a penalty in the loss, edited gradients, or another optimizer)"
            )
            raise UnsupportedSetupError([cause(problem)])
        if scale < 1:
            self._report_deviation(
                f"the gradient was clipped at step {step.number + 1}",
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

    def state_dict(self) -> dict[str, Any]:
        return {
            "columns": self._check.columns,
            "buffer": self._check.buffer,
            "noise": self._check.noise,
            "factor": self._factor,
            "peak": self._peak,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # A state that does not list its columns has a buffer for single, evenly spaced ones.
        weight = self._layer.weight
        self._check.columns = state.get("columns", checked_columns(weight, run=1)).to(weight.device)
        self._check.buffer = None if state["buffer"] is None else state["buffer"].cpu()
        self._check.noise = state["noise"]
        self._factor = state["factor"]
        self._peak = state["peak"]

    def _track(
        self,
        watch: LayerWatch,
        ids: Tensor,
        places: Tensor,
        pre_gradient: Tensor,
        kinds: Collection[Curvature],
        context: StepContext,
    ) -> _Tracked:
        """Run the rows at ``places`` in the batch again, for their curvature and for two checks.

        The head's copy of the model is still at the weights from before the update.
        """
        count = len(places)
        if count == 0:
            width = pre_gradient.shape[1]
            empty = pre_gradient.new_zeros(0, width, width)
            return _Tracked(_NO_ROWS, dict.fromkeys(kinds, empty), readings=[])
        assert watch.features is not None
        assert watch.pre_activation is not None
        tracked = ids[places]
        drift = self._features.excess_drift(tracked, select(watch.features, places), context)

        if count == 1:  # The user's squeeze() would take a single row's dimension away.
            places = places.repeat(2)
        pre_activation = select(watch.pre_activation, places).to(pre_gradient.dtype)
        pre_activation.requires_grad_()
        batch = self._data.rows.batch(ids[places])
        prediction, target = self._head.predict_from(pre_activation, batch, context)
        loss = self._head.objective.loss
        assumed, curvatures = derivatives(loss, prediction, target, pre_activation, kinds)

        gradients = torch.stack([select(pre_gradient, places), assumed]).flatten(1)
        products = gradients @ gradients.T / len(places)
        curvatures = {kind: value[:count] for kind, value in curvatures.items()}
        return _Tracked(tracked, curvatures, readings=[drift, products])

    def _nominal_weight(self, context: StepContext, rows: int) -> float:
        """Return the weight of each row of a batch, were the step's loss just its mean or sum."""
        weight = context.loss_weight / self._ranks.size
        return weight / rows if self._head.objective.averaged else weight

    def _read_batches(self) -> tuple[Tensor, Tensor, list[_WeighedBatch]]:
        """Read all of the step's numbers at once.

        Returns the weight's checked columns before and after the step, and this rank's batches.
        """
        unread, self._unread, self._factor_moved = self._unread, [], False
        on_device = [reading for batch in unread for reading in batch.readings]
        before, after, *on_host = to_host([self._weight_before, self._check.sample(), *on_device])
        readings = iter(on_host)
        batches = [self._weigh(batch, *islice(readings, len(batch.readings))) for batch in unread]
        return before, after, batches

    def _weigh(
        self,
        batch: _UnreadBatch,
        weight_gradient: Tensor,
        size: Tensor,
        drift: Tensor | None = None,
        products: Tensor | None = None,
    ) -> _WeighedBatch:
        """Check a batch by its readings, which are on the CPU, and apply its rows' weight.

        Args:
            weight_gradient, size: What ``UpdateCheck.gradient`` gave.
            drift: What ``Features.excess_drift`` gave for the tracked rows, if there are any.
            products: (2, 2) the mean inner products of those rows' real pre-gradients and their
                pre-gradients under the loss that we assume.
        """
        nominal = batch.nominal_weight
        if products is not None and nominal:
            (real_square, overlap), (_, assumed_square) = products.tolist()
            self._fit_factor(real_square / nominal**2, overlap / nominal, assumed_square)
        if drift is not None and drift.item() > 0:
            self._problems.append(
                f"the rows no longer reach {self._name} as they first did (noise, dropout or "
                "a transformation that changes)"
            )
        weight = nominal * self.factor
        return _WeighedBatch(
            ids=batch.ids,
            pre_gradient=batch.pre_gradient,
            weights=weight_gradient.new_full(batch.ids.shape, weight),
            tracked=batch.tracked.ids,
            curvatures={kind: weight * value for kind, value in batch.tracked.curvatures.items()},
            weight_gradient=weight_gradient,
            noise=batch.rounding * size.item(),
        )

    def _fit_factor(self, real_square: float, overlap: float, assumed_square: float) -> None:
        """Find the factor between the step's real gradient and that of the loss we assume.

        The arguments are the two gradients' squared lengths and their inner product. If the two
        keep pointing in different directions, there is no such factor, and that is a problem.
        """
        self._peak = max(self._peak, assumed_square)
        least_squared_cosine = 1 - limits.LOSS_GRADIENT_TOLERANCE**2
        if overlap > 0 and overlap**2 >= least_squared_cosine * real_square * assumed_square:
            before, self._factor = self._factor, overlap / assumed_square
            if before and abs(self._factor / before - 1) > limits.LOSS_GRADIENT_TOLERANCE:
                self._factor_moved = True
            self._strikes = 0
        elif assumed_square > limits.MEMORISED_GRADIENT_SHARE * self._peak:
            self._strikes += 1
            if self._strikes >= limits.LOSS_GRADIENT_STRIKES or self._factor is None:
                self._problems.append(
                    f"the gradient at {self._name} is not that of {self._head.objective.loss.name} "
                    "(dropout, a penalty on activations, or a loss that changed)"
                )

    def _gather(self, own_batches: list[_WeighedBatch]) -> list[_WeighedBatch]:
        """Collect all ranks' batches, or refuse on every rank if any has found a problem."""
        batches, problems = [], []
        for their_batches, their_problems in self._ranks.gather((own_batches, self._problems)):
            batches += their_batches
            problems += their_problems
        if problems:
            raise UnsupportedSetupError(map(cause, problems))
        return batches

    def _report_deviation(self, problem: str, consequence: str) -> None:
        """Refuse a departure from plain SGD while little training is lost, and later only warn."""
        if self._clock.epochs < limits.EARLY_EPOCHS:
            raise UnsupportedSetupError([cause(problem)])
        self._notices.warn(
            consequence,
            f"The Onsager correction assumes plain SGD, but {problem}. {consequence}. "
            'method="folds" covers it exactly.',
        )


def _join(batches: list[_WeighedBatch], device: torch.device) -> _WeighedBatch:
    """Make one batch of several, with its pre-gradients and curvatures on ``device``."""
    curvatures = {
        kind: send(torch.cat([batch.curvatures[kind] for batch in batches]), device)
        for kind in batches[0].curvatures
    }
    return _WeighedBatch(
        ids=torch.cat([batch.ids for batch in batches]),
        pre_gradient=send(torch.cat([batch.pre_gradient for batch in batches]), device),
        weights=torch.cat([batch.weights for batch in batches]),
        tracked=torch.cat([batch.tracked for batch in batches]),
        curvatures=curvatures,
        weight_gradient=torch.stack([batch.weight_gradient for batch in batches]).sum(0),
        noise=sum(batch.noise for batch in batches),
    )


def _times(factor: float, tensor: Tensor) -> Tensor:
    """Multiply, but skip the work in the usual case of a factor of 1."""
    return tensor if factor == 1 else factor * tensor
