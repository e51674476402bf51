"""Probing a step: how it must be evaluated, and whether its loss has a name."""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.probe.detect.given_loss import WITHOUT_LOSS, is_masked
from torch_gen_est.probe.detect.match import BROADCAST, recognise
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.probe.modes import converting_modules, without_mixup
from torch_gen_est.probe.setbacks import Setbacks, Task, quietly
from torch_gen_est.scoring.losses import LossFunction
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.profile import StepProfile

RECOGNITION = Task("Recognising the step's loss", "the step is followed as a black box")
MODES = Task(
    "Comparing the step in training and in evaluation mode",
    "a module that converts its output only in evaluation mode may put the estimate on a wrong "
    "scale",
    risky=True,
)
NOISE = Task("Looking for noise and mixup", "held-out rows are scored with any that stays on")
_MASKS = Task("Looking for a mask", "loss= counts every target")
_REDUCTION = Task(
    "Telling a mean over rows from a sum", "the step's loss is taken for a mean", risky=True
)
_SHORTCUTS = Task("Looking for ways to score faster", "held-out rows are scored the slow way")
_CUTS = 5  # A masked or a random loss exceeds its parts by chance, but seldom this often.


@dataclass(frozen=True)
class Probe:
    """Turns an experiment into a profile. Every rank must make the same calls.

    Attributes:
        loss, target: The user's arguments of those names.
    """

    loss: LossFunction | None
    target: int | str | None
    ranks: Ranks
    notices: Notices
    setbacks: Setbacks

    def profile(self, experiment: Experiment, as_black_box: bool = False) -> StepProfile:
        """Probe the step. Its loss is looked for, unless ``as_black_box``."""
        as_black_box = as_black_box or not experiment.takes_any_size
        attempt = self.setbacks.attempt
        with checked_on_cpu(experiment.model.device):
            experiment, objective = self._find_objective(experiment, as_black_box)
        found = objective and (objective.loss.name, objective.exact, objective.averaged)
        for failure in filter(None, self.ranks.gather(self.setbacks.failed.get(RECOGNITION))):
            self.setbacks.failed[RECOGNITION] = failure
        if not self.ranks.agree(found) and not as_black_box:
            return self.profile(experiment, as_black_box=True)
        evaluation = self.ranks.gather(experiment.evaluation)[0]
        experiment = experiment.evaluated(evaluation.training, evaluation.order)
        if objective:
            reduction = objective.averaged, False
        else:
            reduction = attempt(_REDUCTION, lambda: _reduction(experiment), (True, False))
        averaged, grows = self.ranks.gather(reduction)[0]
        stored = experiment.rows.stored
        profile = StepProfile(
            objective=objective,
            evaluation=experiment.evaluation,
            averaged=averaged,
            grows=grows,
            differentiates=False,
            keeps_batch=stored and attempt(_SHORTCUTS, experiment.keeps_batch, False),
            required_batch_size=experiment.required_batch_size,
            trial_rows=experiment.trial_rows,
        )
        if attempt(_SHORTCUTS, lambda: _fails_without_gradients(experiment, profile), True):
            profile = replace(profile, differentiates=True)
        if objective and not objective.exact:
            with checked_on_cpu(experiment.model.device):
                masked = attempt(_MASKS, lambda: is_masked(experiment, objective), False)
            self._warn_of_other_loss(experiment, objective, masked)
        attempt(NOISE, lambda: warn_if_random(experiment, profile, self.notices), None)
        return profile

    def _find_objective(
        self, experiment: Experiment, as_black_box: bool
    ) -> tuple[Experiment, Objective | None]:
        """The experiment under the evaluation mode that suits the step, and the step's loss."""
        attempt, known = self.setbacks.attempt, experiment.evaluation.training
        converting = attempt(MODES, lambda: converting_modules(experiment, self.notices), known)
        cautious = experiment.evaluated(training=converting)
        if converting:
            # Whatever else differs, a prediction that is the same in both modes was not converted.
            plain = experiment.evaluated()
            with suppress(Exception), quietly():
                objective = self._recognise(plain, as_black_box)
                if objective and _same_prediction(objective, plain, cautious):
                    return plain, objective
        clean = attempt(NOISE, lambda: without_mixup(cautious), cautious)
        with torch.enable_grad():
            return clean, attempt(RECOGNITION, lambda: self._recognise(clean, as_black_box), None)

    def _recognise(self, experiment: Experiment, as_black_box: bool) -> Objective | None:
        survey = experiment.survey()
        if survey and survey.broadcast:
            raise UnsupportedSetupError([BROADCAST])
        if survey is None or as_black_box:
            return None
        return recognise(experiment, survey, self.loss, self.target)

    def _warn_of_other_loss(
        self, experiment: Experiment, objective: Objective, masked: bool
    ) -> None:
        if masked:
            self.notices.warn(
                "masked",
                "The training step ignores some targets (a mask), but loss= counts them all, with "
                "whatever stands in for them. If those are not real values, have loss= mask them "
                f"too, or {WITHOUT_LOSS}.",
            )
        else:
            self.notices.warn(
                "inexact",
                "loss= is not the loss that the training step minimises. The logged errors are "
                f"those of loss= on {objective.tap.describe(experiment.model)}; check that this is "
                "what you meant.",
            )


def warn_if_random(experiment: Experiment, profile: StepProfile, notices: Notices) -> None:
    """Warn if scoring the same rows under two seeds gives two results."""

    def score(seed: int = 0) -> Tensor:
        batch = experiment.batch(seed=seed)
        return profile.score(experiment.model, batch, experiment.size, experiment.context)[0]

    if not close(score(), score(seed=1), again=score):
        notices.warn(
            "noise",
            "The training step is random even in evaluation mode, so the estimate is the error "
            "with that noise added. If you predict without it, put the noise, dropout or mixup "
            "under `if self.training`.",
        )


def _same_prediction(objective: Objective, first: Experiment, second: Experiment) -> bool:
    def predict(experiment: Experiment = second) -> Tensor:
        return experiment.read(objective.tap)[0]

    expected = predict(first)
    return close(predict(), expected, again=predict)


def _fails_without_gradients(experiment: Experiment, profile: StepProfile) -> bool:
    try:
        profile.score(experiment.model, experiment.batch(), experiment.size, experiment.context)
    except Exception as error:
        if not is_user_error(error):
            raise
        return True
    return False


def _reduction(experiment: Experiment) -> tuple[bool, bool]:
    """Whether a black box averages over its rows, and whether it grows with them all the same.

    The step is run on some rows once, twice and three times over. A mean stays as it is, a sum
    rises in equal steps, and anything else depends on the batch size. Noise and the mining of hard
    pairs hide that from repeated rows, so a batch is also compared with its parts.
    """
    if not experiment.takes_any_size:
        return True, False
    ids = experiment.ids[: max(2, experiment.size // 3)]

    def value(times: int = 1, seed: int = 0) -> Tensor:
        loss = experiment.on(ids.repeat(times)).loss(seed)
        mean = torch.tensor(torch.nan) if loss is None else loss.detach().mean()
        return mean.to(experiment.model.device)

    once, twice, thrice = map(value, (1, 2, 3))
    if not close(once, value(seed=1), again=value):  # Noise allows only a rough comparison.
        summed = bool(thrice / once > 2)
        return not summed, not summed and _exceeds_its_parts(experiment)
    if not (once + twice + thrice).isfinite():
        return True, False
    if close(once, twice, again=value):
        return True, _exceeds_its_parts(experiment)
    summed = bool((thrice - 2 * twice + once).abs() < 0.1 * (twice - once).abs())
    return not summed, not summed


def _exceeds_its_parts(experiment: Experiment) -> bool:
    """Whether a batch's loss is above the mean of its thirds' losses, however it is cut.

    It must exceed even their root mean square, since an RMSE is still a mean over rows.
    """
    ids = experiment.ids[: experiment.size // 3 * 3]
    if len(ids) < 6:
        return False

    def exceeds(seed: int) -> bool:
        order = torch.randperm(len(ids), generator=torch.Generator().manual_seed(seed))
        losses = [experiment.on(part).loss(seed) for part in (ids, *ids[order].chunk(3))]
        values = [loss.detach().float().mean() for loss in losses if loss is not None]
        if len(values) < len(losses):
            return False
        whole, parts = values[0], torch.stack(values[1:])
        bound = parts.mean() + parts.square().mean().sqrt() - parts.mean().abs()
        return bool(whole > bound) and not close(whole, bound)

    return all(map(exceeds, range(_CUTS)))
