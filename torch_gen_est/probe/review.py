"""Checking, as epochs go by, that the step is still the one that was probed."""

from typing import NamedTuple

from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.probe.detect.match import still_holds
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.probe.modes import converting_modules
from torch_gen_est.probe.study import Probe, warn_if_random
from torch_gen_est.rows.intake import Intake
from torch_gen_est.scoring.call_sites import Site
from torch_gen_est.scoring.objective import LOSS_LOST, LossLostError
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.scoring.taps import CallTap
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import Mirror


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
        self._last_context: StepContext | None = None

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
            try:
                warn_if_random(experiment, profile, notices)
            except LossLostError:
                return self.revise(profile, context)
        if profile.objective and not loss_holds:
            remedy = "" if self._probe.loss else " To choose the error yourself, pass loss=."
            notices.warn(
                "loss changed",
                f"The step's loss has changed by epoch {epoch}. So that they can be compared, the "
                f"logged errors remain the {profile.objective.loss.name} of this fit's first "
                f"epoch, with its options.{remedy}",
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

    def check_substitutes(self, profile: StepProfile, context: StepContext) -> None:
        """Raise ``LossLostError`` if a call that was read in the loss's place is not a loss.

        A call that does not depend on the weights is something else, say a baseline for the log.
        """
        tap = profile.objective and profile.objective.tap
        if not isinstance(tap, CallTap) or tap.place.substitutes <= self._checked_substitutes:
            return
        survey = Experiment.under(profile, self._model, self._data.rows, context).survey()
        for sites in tap.place.substitutes - self._checked_substitutes:
            if survey and {(tap.function, site) for site in sites} <= survey.constant:
                raise LossLostError.here()
            self._checked_substitutes.add(sites)

    def black_box_changed(self, profile: StepProfile, context: StepContext) -> bool:
        """Whether the same rows and weights give another value than in the last call's context."""
        earlier, self._last_context = self._last_context, context
        if earlier is None or earlier is context:
            return False
        rows, size = self._data.rows, self._data.rows.largest_batch
        ids = rows.sample(size).repeat(size)[:size]
        experiment = Experiment.under(profile, self._model, rows, context, ids)

        def score(at: StepContext = earlier) -> Tensor:
            return profile.score(self._model, experiment.batch(), 1, at)[0]

        return any(self._probe.ranks.gather(not close(score(), score(context), again=score)))

    def _compare(
        self, experiment: Experiment, profile: StepProfile, on_all_rows: bool
    ) -> tuple[bool, bool]:
        """Whether, on all ranks, the loss still holds, and no further module converts."""
        objective, loss_holds = profile.objective, True
        with checked_on_cpu(self._model.device):
            if objective and objective.exact:
                loss_holds = still_holds(experiment, objective, on_all_rows)
            converting = converting_modules(experiment, self._probe.notices)
        known = profile.evaluation.training | self._converting
        self._converting = converting | known
        holds, same = zip(*self._probe.ranks.gather((loss_holds, converting <= known)), strict=True)
        return all(holds), all(same)
