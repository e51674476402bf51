"""Telling the user why an estimate is not a number, or not the one they expect."""

import math

from torch_gen_est.base.errors import Notices

_DIVERGED = 100.0  # Times the first training error.
_MANY_REPEATS = 0.25


class Health:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._first_train_error: float | None = None

    def check_values(self, values: dict[str, float], step: int, method: str) -> None:
        train, test = values["train_error"], values["test_error"]
        if self._first_train_error is None:
            self._first_train_error = train
        if math.isfinite(test) and math.isfinite(train):
            return
        if not train <= _DIVERGED * self._first_train_error or math.isinf(train):
            message = (
                f"Training itself has diverged: its error is {train:.3g} at step {step}, so there "
                "is no estimate. Lower the learning rate, or standardise the features."
            )
        elif method == "folds":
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

    def check_repeats(self, share: float) -> None:
        if share > _MANY_REPEATS:
            self._notices.warn(
                "repeats",
                f"{share:.0%} of the training rows repeat another. Copies are held out together, "
                "so the estimate is the error on rows unlike any in training; if new data repeats "
                "old rows too, its error will be lower. To count copies as separate rows, add a "
                "row number to the batch.",
            )
