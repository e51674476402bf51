"""Checking, as epochs go by, that the step is still the one that was probed."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.probe.detect.match import still_holds
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.probe.loss_witness import LossWitness
from torch_gen_est.probe.modes import converting_modules
from torch_gen_est.probe.setbacks import Task
from torch_gen_est.probe.study import MODES, NOISE, Probe, warn_if_random
from torch_gen_est.rows.intake import Intake
from torch_gen_est.scoring.call_sites import Site
from torch_gen_est.scoring.objective import LOSS_LOST, LossLostError
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.scoring.taps import CallTap
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import Mirror

_SAME_LOSS = Task(
    "Checking that the step's loss is still the same", "a change may go unnoticed", risky=True
)
_ASSUMPTIONS = Task(
    "Checking the method's assumptions again", "a breach may go unnoticed", risky=True
)


class Revision(NamedTuple):
    """A new profile, the experiment that gave it, and what was wrong with the old one."""

    profile: StepProfile
    experiment: Experiment
    problem: str


class Review:
    """Compares a profile with the step as it now is. Every rank must make the same calls."""

    def __init__(self, probe: Probe, model: Mirror, data: Intake) -> None:
        self._probe, self._model, self._data = probe, model, data
        self._rows_when_probed = len(data.rows)
        self._checked_substitutes: set[frozenset[Site]] = set()
        self._converting: frozenset[int] = frozenset()  # Modules already seen to convert.
        self._witness: LossWitness | None = None
        self._comparisons = 0
        self._last_target: Tensor | None = None

    def is_due(self, epoch: int) -> bool:
        """Whether to review after this epoch. After the first, only if it brought more rows."""
        if epoch == 1:
            return len(self._data.rows) > self._rows_when_probed
        return epoch in limits.EARLY_REVIEW_EPOCHS or epoch % limits.REVIEW_INTERVAL == 0

    def experiment(self, profile: StepProfile, context: StepContext) -> Experiment:
        """An experiment on the user's current weights."""
        self._model.load_weights()
        return Experiment.under(profile, self._model, self._data.rows, context)

    def after_epoch(
        self, profile: StepProfile, context: StepContext, epoch: int
    ) -> Revision | None:
        """A revision if the profile has to be replaced, and otherwise None."""
        experiment, notices = self.experiment(profile, context), self._probe.notices
        loss_holds, same_modes = self._compare(experiment, profile, on_all_rows=epoch == 1)
        # A first batch of few rows, or of one class, can fit more than one loss.
        if not same_modes or (epoch == 1 and not loss_holds):
            return self.revise(profile, context, "the first batch did not show what the loss is")
        if epoch > 1:  # A schedule may have switched on what was not there at first.
            lost = self._probe.setbacks.attempt(
                NOISE, lambda: self._is_lost(experiment, profile), False
            )
            if any(self._probe.ranks.gather(lost)):
                return self.revise(profile, context)
        if profile.objective and not loss_holds:
            remedy = "" if self._probe.loss else " To choose the error yourself, pass loss=."
            notices.warn(
                "loss changed",
                f"The step's loss has changed by epoch {epoch}; under a schedule it keeps "
                "changing. So that they can be compared, the logged errors remain the "
                f"{profile.objective.loss.name} of this fit's first epoch, with its options."
                f"{remedy}",
            )
        return None

    def revise(
        self,
        profile: StepProfile,
        context: StepContext,
        problem: str = LOSS_LOST,
        as_black_box: bool = False,
    ) -> Revision:
        """Probe the step anew."""
        experiment = self.experiment(profile, context)
        return Revision(self._probe.profile(experiment, as_black_box), experiment, problem)

    def of_method(self, review: Callable[[], None]) -> None:
        """Run a method's review of its assumptions, which a single process can do without.

        Among several ranks, one that left the review early would leave the others waiting.
        """
        if self._probe.ranks.size > 1:
            review()
        else:
            self._probe.setbacks.attempt(_ASSUMPTIONS, review, None)

    def check_substitutes(self, profile: StepProfile, context: StepContext) -> None:
        """Raise ``LossLostError`` if a call that was read in the loss's place is not a loss.

        A call that does not depend on the weights is something else, say a baseline for the log.
        """
        tap = profile.objective and profile.objective.tap
        if not isinstance(tap, CallTap) or tap.place.substitutes <= self._checked_substitutes:
            return
        experiment = Experiment.under(profile, self._model, self._data.rows, context)
        survey = self._probe.setbacks.attempt(_SAME_LOSS, experiment.survey, None)
        for sites in tap.place.substitutes - self._checked_substitutes:
            if survey and {(tap.function, site) for site in sites} <= survey.constant:
                raise LossLostError.here()
            self._checked_substitutes.add(sites)

    def loss_changed(
        self, profile: StepProfile, context: StepContext, target: Tensor | None
    ) -> bool:
        """Whether the loss that is scored has changed since the last call.

        Args:
            target: Each row's target as it was just scored, if the loss is recognised.
        """
        changed = self._probe.setbacks.attempt(
            _SAME_LOSS, lambda: self._ask_witness(profile, context, target), False
        )
        return any(self._probe.ranks.gather(changed))

    def _ask_witness(
        self, profile: StepProfile, context: StepContext, target: Tensor | None
    ) -> bool:
        earlier, self._last_target = self._last_target, target
        witness = self._witness if self._witness and self._witness.suits(profile) else None
        same_targets = earlier is not None and target is not None and earlier.equal(target)
        if witness and same_targets and self._probe.loss is None:
            return False  # A loss that we recognised is our own function, which cannot change.
        changed = witness is not None and witness.sees_change(context)
        # An old witness shows a slow drift, and a new one shows a term that was zero at first. So
        # the witness is renewed ever more seldom, at each power of two.
        self._comparisons += 1
        if changed or witness is None or self._comparisons.bit_count() == 1:
            rows, size = self._data.rows, self._data.rows.largest_batch
            ids = torch.tensor(rows.filled(rows.sample(size).tolist(), profile.required_batch_size))
            experiment = Experiment.under(profile, self._model, rows, context, ids)
            self._witness = LossWitness(experiment, profile)
        return changed

    def _is_lost(self, experiment: Experiment, profile: StepProfile) -> bool:
        """Whether the loss is not where it was. If it is there, warn of any noise in it."""
        try:
            warn_if_random(experiment, profile, self._probe.notices)
        except LossLostError:
            return True
        return False

    def _compare(
        self, experiment: Experiment, profile: StepProfile, on_all_rows: bool
    ) -> tuple[bool, bool]:
        """Whether, on all ranks, the loss still holds, and no further module converts."""
        objective, loss_holds = profile.objective, True
        attempt, notices = self._probe.setbacks.attempt, self._probe.notices
        known = profile.evaluation.training | self._converting
        with checked_on_cpu(self._model.device):
            if objective and objective.exact:
                loss_holds = attempt(
                    _SAME_LOSS, lambda: still_holds(experiment, objective, on_all_rows), True
                )
            converting = attempt(MODES, lambda: converting_modules(experiment, notices), known)
        self._converting = converting | known
        holds, same = zip(*self._probe.ranks.gather((loss_holds, converting <= known)), strict=True)
        return all(holds), all(same)
