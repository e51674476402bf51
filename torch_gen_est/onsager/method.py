"""The Onsager method: undo each row's pull on the first layer, and run the rest of the model."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.onsager import regime
from torch_gen_est.onsager.assumptions import (
    find_first_layer,
    step_problems,
    training_problems,
    unsupported,
)
from torch_gen_est.onsager.correction import Correction, Observation
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.observer import Observer
from torch_gen_est.onsager.quantities import Quantities
from torch_gen_est.onsager.recursion_correction import RecursionCorrection, RecursionSettings
from torch_gen_est.onsager.sizes import MEMORY, RecursionSizes
from torch_gen_est.onsager.strided_correction import StridedCorrection
from torch_gen_est.onsager.tangent_correction import TangentCorrection, tangents_size, upper_rates
from torch_gen_est.onsager.tracking import CheckSchedule, TrackedRows, usual_count
from torch_gen_est.step.lending import Context
from torch_gen_est.step.record import Clock, Step
from torch_gen_est.step.scoring import Scorer, Scores

__all__ = ["MEMORY", "Onsager", "OnsagerSettings"]

# The cost grows with the cube of the first layer's width. Beyond this, folds are cheaper.
_WIDEST_FOR_AUTO = 32
# The step is tried again after 1, 2, 4, ... epochs, and at least this often. A path around the
# first layer may open at any time, and no single step of the user's shows it.
_REVIEW_INTERVAL = 64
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

    Which form of the correction suits the run depends on the features and on the size of the steps,
    which are known only after an epoch. So the first epoch's steps are kept in a *backlog*, and the
    chosen form catches up on them. An estimate that is wanted sooner comes from a provisional form.

    The method reads the user's own model, so each batch must run inside :meth:`watch`, and be given
    to :meth:`follow` before the next begins. Any call may refuse the run.

    Args:
        scorer: Its profile must have a loss.
        step: The first batch, before the user's step has run on it.

    Attributes:
        quantities: The paper's quantities at the last :meth:`predict`, as plain data on the CPU.
    """

    def __init__(
        self,
        scorer: Scorer,
        settings: OnsagerSettings,
        step: Step,
        clock: Clock,
        ranks: Ranks,
        budget: MemoryBudget,
        notices: Notices,
    ) -> None:
        self._rows, self._settings, self._clock = scorer.rows, settings, clock
        self._ranks, self._budget, self._notices = ranks, budget, notices
        self._first = first = find_first_layer(scorer, step.context)
        self._width = first.layer.out_features
        if settings.optional and self._width > _WIDEST_FOR_AUTO:
            raise unsupported(f"at a first-layer width of {self._width} folds cost less")
        self._refuse_together(training_problems(first) + step_problems(first, step.context))

        count = settings.tracked_rows or (None if settings.paper else usual_count(self._width))
        self._tracked = TrackedRows(count)
        grows = settings.paper and settings.blocks is None
        self._sizes = RecursionSizes(first, settings.blocks, grows, self._tracked, budget)
        self._sizes.claim(self._sizes.slots_for(0))
        self._verdicts = regime.Verdicts(settings.optional, clock, notices)
        self._features = Features(first, ranks)
        self._observer = Observer(first, self._features, self._verdicts, clock, ranks)
        self._checks = CheckSchedule()
        self._quantities = Quantities(first.layer.weight)
        self.quantities: dict[str, Any] | None = None
        self._backlog: list[Observation] = []
        self._correction: Correction | None = None
        self._fitted_rows = 0  # How many rows there were when the tracked ones were last chosen.
        if settings.optional and scorer.rows.source.rows and not clock.steps:
            self._chooses_tangents(step.context)  # All rows are known, and may settle it at once.

    def watch(self, step: Step) -> AbstractContextManager[None]:
        """Return a context for the user's step to run in. It draws no random numbers."""
        return self._observer.watch(runs_again=self._checks.is_due())

    def follow(self, step: Step) -> None:
        """Take in the batch that was just watched. It draws no random numbers."""
        with default_device(CPU):
            self._follow(step)

    def _follow(self, step: Step) -> None:
        if self._correction is None and self._rows_have_doubled():
            self._choose_tracked_rows()  # Those that are tracked in the end will be among these.
        self._tracked.extend(self._rows.keys)
        observation = self._observer.follow(step, self._tracked, self._curvature_kinds())
        if observation is None:
            return
        self._quantities.add(observation, len(self._rows))
        if self._clock.epochs == 0:
            self._backlog.append(observation)
        elif not self._settings.recursion_only:
            was_checked = len(observation.tracked) > 0
            self._checks.count(passed=was_checked and not self._observer.doubts_loss)
        if self._correction is not None:
            self._correction.add(observation, step.context)

    def end_epoch(self, context: Context) -> None:
        """Close an epoch, which the clock has not counted yet."""
        epochs = self._clock.epochs + 1
        if epochs.bit_count() == 1 or epochs % _REVIEW_INTERVAL == 0:
            self._refuse_together(step_problems(self._first, context))
        if epochs == 1:
            self._start_correction(context, final=True)
            self._backlog = []
        elif self._correction is not None and (shortfall := self._correction.end_epoch()):
            self._verdicts.of_steps(shortfall)

    def predict(self, context: Context) -> Scores:
        """Predict every row, with its own pull undone and without."""
        if self._correction is None or self._rows_have_doubled():
            self._start_correction(context, final=False)
        assert self._correction is not None
        shift = self._correction.shift(context)
        held_out, in_sample, target, corrected = self._first.predict(shift.pre_activation, context)
        self.quantities = self._quantities.of_estimate(
            corrected, shift.pre_activation, self._correction.quantities(), self._observer.factor
        )
        if self._settings.optional:
            is_stable = math.isfinite(self.quantities["sizes"]["correction_size"])
            self._refuse_together([] if is_stable else ["the Onsager correction has blown up"])
        if shift.outputs is not None:
            loss = self._first.loss
            natural = loss.natural(held_out).reshape(len(shift.outputs), -1) + shift.outputs
            held_out = loss.from_natural(natural.view_as(held_out).to(held_out.dtype))
        return Scores([held_out, target], [in_sample, target], batch=None)

    def state_dict(self) -> dict[str, Any]:
        """Return the state for a checkpoint, in tensors and plain containers."""
        return {
            "bias": self._features.bias,
            "observer": self._observer.state_dict(),
            "tracked": self._tracked.state_dict(),
            "backlog": [_saved(observation) for observation in self._backlog],
            "held": self._checks.state_dict(),
            "fitted_rows": self._fitted_rows,
            "quantities": self._quantities.state_dict(),
            **_STATE_WITHOUT_CORRECTION,
            **(self._correction.state_dict() if self._correction else {}),
        }

    def load_state_dict(
        self, state: dict[str, Any], context: Context, same_optimizer: bool
    ) -> None:
        """Go on from ``state``. Unless ``same_optimizer``, momentum starts afresh."""
        weight = self._first.layer.weight.detach()
        self._features.bias = state["bias"]
        self._fitted_rows = state["fitted_rows"]
        self._tracked.load_state_dict(state["tracked"])
        self._checks.load_state_dict(state["held"])
        self._quantities.load_state_dict(state.get("quantities"))
        if same_optimizer:
            self._observer.load_state_dict(state["observer"])
        self._backlog = [_restored(saved, weight.device) for saved in state["backlog"]]
        if state["tangents"] is not None:
            gram, rates = state["tangents"]["gram"].to(weight), state["tangents"]["upper_rates"]
            self._correction = TangentCorrection(gram, rates, self._first, self._features)
        elif state["recursion"] is not None:
            saved = Spectrum(*state["spectrum"]), state["mean_length"], state["curvature"]
            self._correction = self._new_recursion(*saved, final=self._clock.epochs > 0)
        if self._correction is not None:
            self._correction.load_state_dict(state, same_optimizer)

    def _refuse_together(self, own_problems: list[str]) -> None:
        """Refuse on every rank, if any has found a problem."""
        if problems := [problem for own in self._ranks.gather(own_problems) for problem in own]:
            raise unsupported(*problems)

    def _curvature_kinds(self) -> Sequence[Curvature]:
        """Return the kinds of curvature to observe: both, until it is known which one is used."""
        if self._clock.epochs == 0 and not self._settings.paper:
            return ["hessian", "gauss-newton"]
        return self._correction.curvature_kinds if self._correction else ["hessian"]

    def _rows_have_doubled(self) -> bool:
        """Whether this is the first epoch, and it has twice the rows that were last planned for."""
        return self._clock.epochs == 0 and len(self._rows) >= 2 * self._fitted_rows

    def _choose_tracked_rows(self) -> None:
        self._tracked.choose(self._rows.keys)
        self._fitted_rows = len(self._rows)

    def _start_correction(self, context: Context, final: bool) -> None:
        """Build the form that suits what is known so far, and have it catch up on the backlog."""
        settings, features = self._settings, self._features
        self._correction = None  # A provisional form gives up its memory first.
        self._choose_tracked_rows()  # Under tangents too, the observer checks the step on these.
        statistics = features.statistics(context)
        correction: Correction
        if (final or settings.optional) and self._chooses_tangents(context):
            rates = upper_rates(self._first)
            correction = TangentCorrection(features.gram(context), rates, self._first, features)
        elif settings.paper:
            isotropic = features.isotropic()
            correction = self._new_recursion(isotropic, statistics.mean_length, "hessian", final)
        else:
            spectrum, kind = statistics.spectrum, regime.curvature_for(statistics, self._width)
            correction = self._new_recursion(spectrum, statistics.mean_length, kind, final)
        correction.catch_up(self._backlog, context)
        self._correction = correction

    def _chooses_tangents(self, context: Context) -> bool:
        """Say whether to use tangents, as the recursion does not suit the run and they are cheap.

        If the form that is chosen does not suit the run either, this warns or refuses.
        """
        settings, statistics = self._settings, self._features.statistics(context)
        if settings.paper:
            assumed = self._features.isotropic().counts[0]
            found = regime.isotropy_shortfall(statistics.spectrum, statistics.mean_length, assumed)
            if found:
                self._notices.warn("regime", f'method="paper" {found} Use method="auto".')
        of_features = regime.recursion_shortfall(statistics, self._width)
        of_steps = regime.Stiffness("hessian", self._backlog).shortfall(statistics.mean_length)
        if (of_features or of_steps) and not settings.recursion_only:
            size = tangents_size(self._first, context, settings.optional)
            if size and size <= self._budget.room(MEMORY):
                self._budget.claim(MEMORY, size, 'use method="folds"')
                if shortfall := regime.tangents_shortfall(statistics, self._width):
                    self._verdicts.of_features(shortfall, tangents=True)
                return True
        if of_features:
            self._verdicts.of_features(of_features, tangents=False)
        elif of_steps:
            self._verdicts.of_steps(of_steps)
        return False

    def _new_recursion(
        self, spectrum: Spectrum, mean_length: float, curvature: Curvature, final: bool
    ) -> Correction:
        """Build an empty recursion. A ``final`` one takes strides, unless the user set it up."""
        settings = RecursionSettings(spectrum, mean_length, curvature, not self._settings.paper)
        in_strides = final and not self._settings.recursion_only
        form = StridedCorrection if in_strides else RecursionCorrection
        return form(settings, self._first, self._features, self._tracked, self._sizes)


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
