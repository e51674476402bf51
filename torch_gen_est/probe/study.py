"""Probing a step: how it must be evaluated, and whether its loss has a name."""

import warnings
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
from torch_gen_est.scoring.losses import LossFunction
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.profile import StepProfile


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

    def profile(self, experiment: Experiment, as_black_box: bool = False) -> StepProfile:
        """Probe the step. Its loss is looked for, unless ``as_black_box``."""
        as_black_box = as_black_box or not experiment.takes_any_size
        deferred = Notices(deferred=True)
        with checked_on_cpu(experiment.model.device), warnings.catch_warnings():
            warnings.filterwarnings("ignore")  # Torch warns of the wrong guesses that we try.
            experiment, objective = self._find_objective(experiment, deferred, as_black_box)
            masked = bool(objective and not objective.exact and is_masked(experiment, objective))
        deferred.hand_to(self.notices)
        found = objective and (objective.loss.name, objective.exact, objective.averaged)
        if not self.ranks.agree(found) and not as_black_box:
            return self.profile(experiment, as_black_box=True)
        evaluation = self.ranks.gather(experiment.evaluation)[0]
        experiment = experiment.evaluated(evaluation.training, evaluation.order)
        averaged, grows = (objective.averaged, False) if objective else _reduction(experiment)
        profile = StepProfile(
            objective=objective,
            evaluation=experiment.evaluation,
            averaged=self.ranks.gather(averaged)[0],
            grows=grows,
            differentiates=False,
            keeps_batch=experiment.rows.stored and experiment.keeps_batch(),
            required_batch_size=experiment.required_batch_size,
            trial_rows=experiment.trial_rows,
        )
        if _fails_without_gradients(experiment, profile):
            profile = replace(profile, differentiates=True)
        if objective and not objective.exact:
            self._warn_of_other_loss(experiment, objective, masked)
        warn_if_random(experiment, profile, self.notices)
        return profile

    def _find_objective(
        self, experiment: Experiment, notices: Notices, as_black_box: bool
    ) -> tuple[Experiment, Objective | None]:
        """The experiment under the evaluation mode that suits the step, and the step's loss."""
        converting = converting_modules(experiment, notices)
        cautious = experiment.evaluated(training=converting)
        if converting:
            # Whatever else differs, a prediction that is the same in both modes was not converted.
            plain = experiment.evaluated()
            with suppress(Exception):
                objective = self._recognise(plain, as_black_box)
                if objective and _same_prediction(objective, plain, cautious):
                    return plain, objective
        experiment = without_mixup(cautious)
        with torch.enable_grad():
            return experiment, self._recognise(experiment, as_black_box)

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
                f"whatever stands in for them. If those are not real values, {WITHOUT_LOSS}.",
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
    rises in equal steps, and anything else depends on the batch size.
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
        return not bool(thrice / once > 2), False
    if close(once, twice, again=value) or not (once + twice + thrice).isfinite():
        return True, False
    summed = bool((thrice - 2 * twice + once).abs() < 0.1 * (twice - once).abs())
    return not summed, not summed
