"""Saying when an estimate is not what it seems."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.engine.history import History
from torch_gen_est.engine.scoring import Estimate
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.scoring.profile import StepProfile

_MISLED = (
    "The best step is chosen anew, and the scores that EarlyStopping and ModelCheckpoint remember "
    "mislead."
)


class Safeguards:
    """Checks each estimate before it joins the history.

    Args:
        dropped: How many rows training has stopped using so far.
        loss_given: Whether the user passed ``loss=``.
    """

    def __init__(self, history: History, notices: Notices, dropped: int, loss_given: bool) -> None:
        self._history, self._notices = history, notices
        self._dropped, self._loss_given = dropped, loss_given
        self._last_profile: StepProfile | None = None
        self._first_train_error: float | None = None

    def check_same_loss(
        self, profile: StepProfile, target: Tensor | None, device: torch.device, changed: bool
    ) -> None:
        """Choose the best step anew if the loss differs from that of the latest estimate.

        Args:
            changed: Whether it is known already to differ.
        """
        earlier, last_profile = self._history.latest, self._last_profile
        self._last_profile = profile
        if earlier is None or not self._history.monitor.follows_loss:
            return
        # An estimate from part of the first epoch is never compared, so its loss does not matter.
        if profile is not last_profile and (earlier.complete or last_profile is None):
            with checked_on_cpu(device):
                changed |= not _gives_same_losses(earlier, profile, target, device)
        if not changed:
            return
        self._history.forget_best()
        if self._notices.gave("other loss"):
            remedy = "make loss= and its targets the same at every epoch"
            if profile.objective is None:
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

    def check_same_rows(self, dropped: int, step: int) -> None:
        """Choose the best step anew if training has stopped using further rows."""
        if dropped > self._dropped:
            self._history.forget_best()
            self._notices.warn(
                "dropped",
                f"Training no longer uses {dropped} rows, so from step {step} they do "
                f"not count, and the errors cannot be compared with earlier ones. {_MISLED}",
            )
        self._dropped = dropped

    def check_monitored(self, estimate: Estimate) -> None:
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

    def check_mode(self) -> None:
        """Warn if ``mode=`` was left out for a key that seems to be better when it is higher."""
        monitor, columns = self._history.monitor, self._history.columns
        values = columns.get(monitor.name)
        if values and monitor.seems_reversed(values, columns["test_error"]):
            self._notices.warn(
                "mode",
                f"The best step is that of the {monitor.meaning}, because mode= was not given. But "
                'that value rises as the test error falls. Pass mode="max" if higher is better, '
                'and mode="min" if not.',
            )

    def check_finite(self, estimate: Estimate, parameters: Sequence[Tensor]) -> None:
        """If the estimate is not finite, say what has gone wrong."""
        train, step = estimate.values["train_error"], estimate.step
        if self._first_train_error is None:
            self._first_train_error = train
        if math.isfinite(estimate.values["test_error"]) and math.isfinite(train):
            return
        sound = all(p.abs().max() < limits.LARGEST_SOUND_WEIGHT for p in parameters if p.numel())
        bounded = train <= limits.DIVERGED_FACTOR * abs(self._first_train_error)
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


@torch.no_grad()
def _gives_same_losses(
    earlier: Estimate, profile: StepProfile, target: Tensor | None, device: torch.device
) -> bool:
    """Whether the profile's loss, on an earlier estimate's predictions, gives its losses."""
    if earlier.predictions is None or profile.objective is None or target is None:
        return earlier.predictions is None and profile.objective is None
    loss, target = (
        profile.objective.loss,
        target[: len(earlier.losses)],
    )  # Rows may have come since.
    try:
        labelled = loss.labelled(target)
        again = loss(earlier.predictions.to(device), target.to(device)).cpu()
    except MISFITS:
        return False
    if labelled is not None:
        again = again / labelled
    known = earlier.losses.isfinite()
    miss = (again - earlier.losses)[known].norm()
    return bool(miss <= limits.SAME_LOSS_TOLERANCE * earlier.losses[known].norm())
