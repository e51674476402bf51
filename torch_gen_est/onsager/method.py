"""The Onsager method: undo each row's pull on the first layer, and run the rest of the model."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base import limits
from torch_gen_est.base.clock import Clock
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.method import Predictions, concatenate
from torch_gen_est.onsager import regime
from torch_gen_est.onsager.assumptions import cause, objections, skip_problem
from torch_gen_est.onsager.correction import Correction, Observation
from torch_gen_est.onsager.features import Features, FeatureStatistics, bias_weight
from torch_gen_est.onsager.first_layer import FirstLayer, Head, linear_calls
from torch_gen_est.onsager.observer import Observer
from torch_gen_est.onsager.quantities import Quantities
from torch_gen_est.onsager.recursion_correction import RecursionCorrection, RecursionSettings
from torch_gen_est.onsager.shifted import ShiftedScoring
from torch_gen_est.onsager.sizes import MEMORY, RecursionSizes, claim_tangents, expected_rows
from torch_gen_est.onsager.strided_correction import StridedCorrection
from torch_gen_est.onsager.tangent_correction import TangentCorrection, upper_rates
from torch_gen_est.onsager.tracking import CheckSchedule, TrackedRows
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import Batch, EpochEnd, Event, Step, StepContext
from torch_gen_est.watch.live import LiveRun, Mirror

__all__ = ["MEMORY", "Onsager", "OnsagerSettings"]

# The saved state always has these entries. A correction replaces those that belong to its form.
_STATE_WITHOUT_CORRECTION = {
    "curvature": "hessian",
    "mean_length": 1.0,
    "spectrum": None,
    "recursion": None,
    "tangents": None,
}


class OnsagerSettings(NamedTuple):
    """What the user asked of the Onsager method.

    Attributes:
        paper: Assume independent unit features and use the Hessian, as Algorithm 1 does. Unless
            ``blocks`` or ``tracked_rows`` say otherwise, it merges nothing and tracks every row.
        optional: Refuse runs outside the regime instead of warning, as another method stands by.
        blocks: Into how many blocks the recursion merges the past steps; None to let it choose.
        tracked_rows: For how many rows it follows the curvature; None to let it choose.
    """

    paper: bool
    optional: bool
    blocks: int | None
    tracked_rows: int | None

    @property
    def recursion_only(self) -> bool:
        """Whether the user set up the recursion, which then runs with no shortcut or stand-in."""
        return self.paper or self.blocks is not None or self.tracked_rows is not None


class Onsager:
    """Predicts each row as if training had not seen it, by the Onsager correction.

    Which form of the correction suits the run depends on the features, and those are known only
    after an epoch. So the first epoch's steps are kept in a *backlog*, and the chosen form catches
    up on them. An estimate that is wanted sooner comes from a provisional recursion.

    The method reads the live model, so the user's step must run inside :meth:`watch`, and each
    event must be replayed before the next batch begins.

    Args:
        profile: What is known of the step. Its loss must have been recognised.
        experiment: Is used to check the method's assumptions, and is not kept.

    Attributes:
        quantities: The paper's quantities at the last :meth:`predict`, as plain data on the CPU.
    """

    def __init__(
        self,
        live: LiveRun,
        data: Intake,
        profile: StepProfile,
        experiment: Experiment,
        settings: OnsagerSettings,
        clock: Clock,
        ranks: Ranks,
        budget: MemoryBudget,
        notices: Notices,
    ) -> None:
        self._live = live
        self._data = data
        self._settings = settings
        self._clock = clock
        self._ranks = ranks
        self._budget = budget
        self._notices = notices

        self._check_assumptions(experiment, profile)
        first = FirstLayer(experiment.model, linear_calls(experiment)[0])
        self._width = first.layer.out_features
        if settings.optional and self._width > limits.WIDEST_FOR_AUTO:
            problem = f"at a first-layer width of {self._width} the Onsager correction costs more"
            raise UnsupportedSetupError([cause(problem)])

        usual_count = None if settings.paper else regime.tracked_rows_for(self._width)
        self._tracked = TrackedRows(settings.tracked_rows or usual_count)
        grows = settings.paper and settings.blocks is None
        self._sizes = RecursionSizes(
            first.layer.weight, settings.blocks, grows, data, self._tracked, budget, notices
        )
        self._sizes.claim(expected_rows(data), self._sizes.slots_for(0))

        self._head = Head(Mirror(live), first.index, profile)
        self._scoring = ShiftedScoring(self._head)
        bias = bias_weight(live, first.index)
        self._features = Features(data, self._head, bias, live.runner, ranks)
        self._observer = Observer(live, data, self._head, self._features, clock, ranks, notices)
        self._checks = CheckSchedule()
        layer: Any = live.modules[first.index]
        self._quantities = Quantities(layer.weight)
        self.quantities: dict[str, Any] | None = None
        self._backlog: list[Observation] = []
        self._correction: Correction | None = None
        self._fitted_rows = 0  # How many rows there were when the tracked ones were last chosen.

    def watch(self) -> AbstractContextManager[None]:
        """Return a context for the user's step to run in. It draws no random numbers."""
        return self._observer.watch(runs_again=self._checks.is_due())

    def replay(self, events: Sequence[Event]) -> None:
        """Follow what training has done since the last call. It draws no random numbers."""
        for event in events:
            if isinstance(event, Batch):
                self._end_batch(event)
            elif isinstance(event, Step):
                self._step(event)
            elif isinstance(event, EpochEnd):
                with self._live.runner.isolated():
                    self._end_epoch(event.context)

    def use(self, profile: StepProfile) -> None:
        """Go on under a new profile. Everything here reads the profile from the head."""
        self._head.profile = profile

    def review(self, experiment: Experiment) -> None:
        """Refuse if a path around the first layer has opened, which no single step would show."""
        first = FirstLayer(experiment.model, self._head.index)
        own_problem = skip_problem(experiment, first, self._head.objective.tap)
        for problem in self._ranks.gather(own_problem):
            if problem:
                raise UnsupportedSetupError([cause(problem)])

    def predict(self, model: ModelCopy, context: StepContext) -> Predictions:
        """Predict every row. The method has a copy of its own, and so leaves ``model`` alone."""
        if self._correction is None or self._rows_have_doubled():
            self._correction = self._start_recursion(context, final=False)
        shift = self._correction.shift(context)

        rows = self._data.rows
        self._head.model.load_weights()
        own_rows = self._ranks.share(len(rows))
        own_pieces = self._scoring.predict(rows, own_rows, shift.pre_activation, context)
        pieces_by_rank = self._ranks.gather(own_pieces, self._live.runner.device)
        pieces = [piece for of_rank in pieces_by_rank for piece in of_rank]
        held_out, in_sample, target, corrected = concatenate(pieces)
        self.quantities = self._quantities.of_estimate(
            corrected, shift.pre_activation, self._correction.quantities(), self._observer.factor
        )
        if shift.outputs is not None:
            loss = self._head.objective.loss
            natural = loss.natural(held_out).reshape(len(shift.outputs), -1) + shift.outputs
            held_out = loss.from_natural(natural.view_as(held_out).to(held_out.dtype))
        return Predictions(held_out, in_sample, target)

    def state_dict(self, context: StepContext) -> dict[str, Any]:
        """Return the state for a checkpoint, in tensors and plain containers."""
        state = {
            "bias": self._features.bias,
            "observer": self._observer.state_dict(),
            "tracked": self._tracked.state_dict(),
            "backlog": [_saved(observation) for observation in self._backlog],
            "held": self._checks.state_dict(),
            "fitted_rows": self._fitted_rows,
            "quantities": self._quantities.state_dict(),
            **_STATE_WITHOUT_CORRECTION,
        }
        if self._correction is not None:
            state.update(self._correction.state_dict())
        return state

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        """Go on from ``state``. Unless ``same_optimizer``, momentum starts afresh."""
        device = self._live.runner.device
        self._features.bias = state["bias"]
        self._fitted_rows = state["fitted_rows"]
        self._tracked.load_state_dict(state["tracked"])
        self._checks.load_state_dict(state["held"])
        self._quantities.load_state_dict(state.get("quantities"))
        if same_optimizer:
            self._observer.load_state_dict(state["observer"])
        self._backlog = [_restored(saved, device) for saved in state["backlog"]]
        self._correction = self._correction_for(state)
        if self._correction is not None:
            self._correction.load_state_dict(state, same_optimizer)

    # Following the run.

    def _end_batch(self, batch: Batch) -> None:
        """Observe a batch whose backward pass has run, with the curvature of its tracked rows."""
        keys = self._data.rows.keys
        if self._correction is None and self._rows_have_doubled():
            # The rows that are tracked in the end will be among those that are chosen here.
            self._tracked.choose(keys, len(keys))
            self._fitted_rows = len(keys)
        self._tracked.extend(keys)
        wanted = self._tracked.mask() if self._checks.is_due() else None
        self._observer.end_batch(batch, wanted, self._curvature_kinds())

    def _curvature_kinds(self) -> Sequence[Curvature]:
        """Return the kinds of curvature to observe: both, until it is known which one is used."""
        if self._clock.epochs == 0 and not self._settings.paper:
            return ["hessian", "gauss-newton"]
        if self._correction is None:
            return ["hessian"]
        return self._correction.curvature_kinds

    def _step(self, step: Step) -> None:
        observation = self._observer.step(step)
        if observation is None:
            return
        self._quantities.add(observation, len(self._data.rows))
        if self._clock.epochs == 0:
            self._backlog.append(observation)
        elif not self._settings.recursion_only:
            was_checked = len(observation.tracked) > 0
            self._checks.count(passed=was_checked and not self._observer.doubts_loss)
        if self._correction is not None:
            # Isolation costs as much as a step of a stride, so strides see to it when they need it.
            in_strides = isinstance(self._correction, StridedCorrection)
            with nullcontext() if in_strides else self._live.runner.isolated():
                self._correction.add(observation, step.batches[-1].context)

    def _end_epoch(self, context: StepContext) -> None:
        """Close an epoch, which the clock has not counted yet."""
        if self._clock.epochs == 0:
            self._end_first_epoch(context)
        elif self._correction is not None:
            shortfall = self._correction.end_epoch()
            if shortfall:
                regime.warn_of_steps(self._notices, shortfall, epoch=self._clock.epochs + 1)

    def _end_first_epoch(self, context: StepContext) -> None:
        """Choose the form of the correction for good, and have it catch up on the backlog."""
        model, profile, rows = self._head.model, self._head.profile, self._data.rows
        model.load_weights()
        if len(rows) > self._checked_rows:  # The first batch may have been too small to tell.
            self._check_assumptions(Experiment.under(profile, model, rows, context), profile)
        if self._chooses_tangents(context):
            self._correction = self._start_tangents(context)
        else:
            self._correction = self._start_recursion(context, final=True)
        self._backlog = []

    def _rows_have_doubled(self) -> bool:
        """Whether this is the first epoch, and it has twice the rows that were last planned for."""
        return self._clock.epochs == 0 and len(self._data.rows) >= 2 * self._fitted_rows

    def _check_assumptions(self, experiment: Experiment, profile: StepProfile) -> None:
        """Refuse, on every rank, if the run on any rank is not what the correction assumes."""
        causes_by_rank = self._ranks.gather(objections(experiment, profile.objective, self._live))
        causes = [each for of_rank in causes_by_rank for each in of_rank]
        if causes:
            raise UnsupportedSetupError(causes)
        self._checked_rows = len(self._data.rows)

    # Choosing and building a form of the correction.

    def _chooses_tangents(self, context: StepContext) -> bool:
        """Say whether to use tangents, as the recursion does not suit the run and they are cheap.

        If the form that is chosen does not suit the run either, this warns or refuses.
        """
        settings, notices = self._settings, self._notices
        statistics = self._features.statistics(context)
        of_features = regime.recursion_shortfall(statistics, self._width)
        of_steps = regime.Stiffness("hessian", self._backlog).shortfall(statistics.mean_length)
        tangents = False
        if (of_features or of_steps) and not settings.recursion_only:
            tangents = claim_tangents(
                self._data, self._head, self._budget, context, settings.optional
            )
        if tangents:
            of_features = regime.tangents_shortfall(statistics, self._width)
            of_steps = None

        shortfall = of_features or of_steps
        if shortfall and settings.optional:
            raise UnsupportedSetupError([cause(shortfall)])
        if settings.paper:
            regime.check_isotropy(notices, statistics, self._features.isotropic())
        if of_features:
            regime.warn_of_features(notices, of_features, tangents)
        elif of_steps:
            regime.warn_of_steps(notices, of_steps, epoch=1)
        return tangents

    def _start_tangents(self, context: StepContext) -> Correction:
        """Build the tangents, and have them catch up on the backlog."""
        # The observer still checks the loss and the features on the tracked rows.
        self._tracked.choose(self._data.rows.keys, self._rows_to_plan_for())
        self._correction = None  # A provisional recursion gives up its memory first.
        rates = upper_rates(self._live, self._head.index)
        correction = self._new_tangents(self._features.gram(context), rates)
        correction.catch_up(self._backlog, context)
        return correction

    def _start_recursion(self, context: StepContext, final: bool) -> Correction:
        """Build a recursion from what is known of the features, and have it catch up.

        Unless it is ``final``, it is planned for the rows so far, and will be replaced.
        """
        rows = self._data.rows
        statistics = self._features.statistics(context)
        self._fitted_rows = len(rows)
        self._tracked.choose(rows.keys, self._rows_to_plan_for() if final else len(rows))
        if final and self._can_track_fewer_rows(statistics):
            ids, pre_gradient = concatenate([(s.ids, s.pre_gradient) for s in self._backlog])
            self._tracked.thin(ids, pre_gradient, regime.spread_rows_for(len(self._backlog)))

        self._correction = None  # A provisional recursion gives up its memory first.
        if self._settings.paper:
            isotropic = self._features.isotropic()
            correction = self._new_recursion(isotropic, statistics.mean_length, "hessian", final)
        else:
            curvature = regime.curvature_for(statistics, self._width)
            spectrum, mean_length = statistics.spectrum, statistics.mean_length
            correction = self._new_recursion(spectrum, mean_length, curvature, final)
        correction.catch_up(self._backlog, context)
        return correction

    def _can_track_fewer_rows(self, statistics: FeatureStatistics) -> bool:
        """Whether the run is inside the regime, and has only a sample of its rows tracked."""
        if self._settings.recursion_only or regime.recursion_shortfall(statistics, self._width):
            return False
        return bool(self._backlog) and not self._tracked.mask().all()

    def _rows_to_plan_for(self) -> int:
        """Return how many rows to expect when the tracked ones are chosen for good.

        A sampler may draw from a small part of the data set. Planning for all of it would then
        leave too few tracked rows, so the plan is for at most twice the rows seen.
        """
        return min(expected_rows(self._data), 2 * len(self._data.rows))

    def _correction_for(self, state: dict[str, Any]) -> Correction | None:
        """Build an empty correction of the form that ``state`` was saved from, if it had one."""
        if state["tangents"] is not None:
            gram = state["tangents"]["gram"].to(self._head.layer.weight.detach())
            return self._new_tangents(gram, state["tangents"]["upper_rates"])
        if state["recursion"] is not None:
            spectrum = Spectrum(*state["spectrum"])
            final = self._clock.epochs > 0
            return self._new_recursion(spectrum, state["mean_length"], state["curvature"], final)
        return None

    def _new_tangents(self, gram: Tensor, rates: dict[int, float]) -> Correction:
        return TangentCorrection(gram, rates, self._data, self._head, self._features)

    def _new_recursion(
        self, spectrum: Spectrum, mean_length: float, curvature: Curvature, final: bool
    ) -> Correction:
        """Build an empty recursion. A ``final`` one takes strides, unless the user set it up."""
        scales_rows = not self._settings.paper
        settings = RecursionSettings(spectrum, mean_length, curvature, scales_rows)
        shared = self._data, self._features, self._tracked, self._sizes
        if final and not self._settings.recursion_only:
            return StridedCorrection(settings, self._head, self._live.runner, *shared)
        return RecursionCorrection(settings, self._head.layer.weight, *shared)


def _saved(observation: Observation) -> list[Any]:
    """Turn an observation into plain lists, which load with ``weights_only``."""
    rule, *others = observation
    return [list(rule), *others]


def _restored(saved: list[Any], device: torch.device) -> Observation:
    """Undo :func:`_saved`, with each tensor on the device where it is used."""
    rule, ids, pre_gradient, weights, tracked, curvatures = saved
    return Observation(
        rule=Rule(*rule),
        ids=ids.cpu(),
        pre_gradient=pre_gradient.to(device),
        weights=weights.cpu(),
        tracked=tracked.cpu(),
        curvatures=copy_to(curvatures, device),
    )
