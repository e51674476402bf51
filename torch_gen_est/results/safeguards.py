"""Saying when an estimate is not what it seems."""

import math
from collections.abc import Sequence
from statistics import correlation

from torch import Tensor

from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.results.estimate import Estimate
from torch_gen_est.results.history import History
from torch_gen_est.step.profile import Profile

# If the estimate is not finite, a training error of over this many times the first one means that
# training itself has diverged.
_DIVERGED_FACTOR = 100.0
# Weights beyond this size have diverged. Below it, a NaN in the loss has some other cause.
_LARGEST_SOUND_WEIGHT = 1e6
# A key moves against the test error if their correlation is below this. It is judged on the first
# estimates only, while training improves both.
_OPPOSED = -0.7
_FEWEST_VALUES, _MOST_VALUES = 3, 64
_MISLED = (
    "The best step is chosen anew, and the scores that EarlyStopping and ModelCheckpoint remember "
    "mislead."
)


class Safeguards:
    """Checks each estimate before it joins the history.

    Args:
        loss_given: Whether the user passed ``loss=``.
    """

    def __init__(self, history: History, notices: Notices, loss_given: bool) -> None:
        self._history, self._notices, self._loss_given = history, notices, loss_given
        self._first_train_error: float | None = None

    def loss_changed(self, profile: Profile) -> None:
        """Choose the best step anew, as the loss differs from that of the latest estimate."""
        earlier = self._history.latest
        if earlier is None or not self._history.monitor.follows_loss:
            return
        self._history.forget_best()
        if self._notices.gave("other loss"):
            remedy = "make loss= and its targets the same at every epoch"
            if profile.loss is None:
                remedy = "pass a fixed error as loss="
            elif not self._loss_given:
                remedy = "keep the schedule out of the targets that the loss is given"
            self._notices.warn(
                "changing loss",
                f"The loss keeps changing, as under a schedule: it did so again after step "
                f"{earlier.step}. No best step can be chosen on a loss that changes at every "
                "epoch, so best_step and restore_best count only the steps since its last change, "
                f"and whatever monitors the estimate is misled. To choose a step, {remedy}; or log "
                "a fixed error in validation_step, pass validate=True, and give its key as "
                "monitor=, here and to EarlyStopping.",
            )
        self._notices.warn(
            "other loss",
            f"The loss has changed, so errors up to step {earlier.step} cannot be compared "
            f"with later ones, which are {profile.meaning}. {_MISLED} To stop on one error "
            "throughout, log it in validation_step, pass validate=True, and give its key as "
            "monitor=.",
        )

    def rows_changed(self, added: int, step: int) -> None:
        """Choose the best step anew, as the errors are now those of further rows."""
        self._history.forget_best()
        self._notices.warn(
            "other rows",
            f"Training has taken in {added} new rows, so the errors from step {step} on cannot be "
            f"compared with earlier ones. {_MISLED}",
        )

    def check(
        self, estimate: Estimate, parameters: Sequence[Tensor], waits_for_validation: bool
    ) -> None:
        """Check an estimate of these parameters, to which validation may yet add its values."""
        self._check_finite(estimate, parameters)
        if not waits_for_validation:
            self._check_monitored(estimate)
            self._check_mode()

    def _check_monitored(self, estimate: Estimate) -> None:
        """Refuse a ``monitor=`` that is not logged, and warn if it has no finite value."""
        monitor, names = self._history.monitor, [*estimate.values, *estimate.sizes]
        if not (estimate.complete and estimate.is_finite):
            return
        if monitor.name not in (*names, *self._history.columns):
            raise refusal(
                f"monitor={monitor.key!r} is not logged", f"choose one of {monitor.listed(names)}"
            )
        if not math.isfinite(estimate.logged(monitor.name)):
            self._notices.warn(
                "monitor",
                f"monitor={monitor.key!r} has no finite value at step {estimate.step}. Such a step "
                "cannot be the best, so if none has one, restore_best leaves the last weights.",
            )

    def _check_mode(self) -> None:
        """Warn if ``mode=`` was left out for a key that seems to be better when it is higher."""
        monitor, columns = self._history.monitor, self._history.columns
        values = columns.get(monitor.name) if monitor.guessed else None
        if values and _are_opposed(values, columns["test_error"]):
            self._notices.warn(
                "mode",
                f"The best step is that of the {monitor.meaning}, because mode= was not given. But "
                'that value rises as the test error falls. Pass mode="max" if higher is better, '
                'and mode="min" if not.',
            )

    def _check_finite(self, estimate: Estimate, parameters: Sequence[Tensor]) -> None:
        """If the estimate is not finite, say what has gone wrong."""
        train, step = estimate.values["train_error"], estimate.step
        if self._first_train_error is None:
            self._first_train_error = train
        if math.isfinite(estimate.values["test_error"]) and math.isfinite(train):
            return
        sound = all(p.abs().max() < _LARGEST_SOUND_WEIGHT for p in parameters if p.numel())
        bounded = train <= _DIVERGED_FACTOR * abs(self._first_train_error)
        if math.isnan(train) and sound:
            culprit, remedy = "The step, in evaluation mode,", "Check the data for NaN."
            if self._loss_given:
                culprit, remedy = "loss=", "Check what it is given, or leave it out."
            message = (
                f"{culprit} gives NaN at step {step} for your own model, whose weights are sound, "
                f"so there is no estimate. {remedy}"
            )
        elif not bounded or math.isinf(train):
            message = (
                f"Training itself has diverged: its error is {train:.3g} at step {step}, so there "
                "is no estimate. Lower the learning rate, or standardise the features."
            )
        elif estimate.folds:
            message = (
                f"A fold's copy of the model has diverged by step {step}, though your model has "
                "not, so the estimate is NaN. Training is close to unstable: lower the learning "
                "rate."
            )
        else:
            message = (
                f"The Onsager recursion has blown up by step {step}, though training has not, so "
                'the estimate is NaN. Use method="folds", or lower the learning rate.'
            )
        self._notices.warn("not finite", message)


def _are_opposed(values: Sequence[float], errors: Sequence[float]) -> bool:
    """Whether these values, from early in a run, rise when the test errors fall."""
    if len(values) > _MOST_VALUES:
        return False
    pairs = [pair for pair in zip(values, errors, strict=True) if math.isfinite(sum(pair))]
    columns = list(zip(*pairs, strict=True))
    if len(pairs) < _FEWEST_VALUES or any(len(set(column)) == 1 for column in columns):
        return False
    return correlation(*columns) < _OPPOSED
