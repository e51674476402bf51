"""From each row's scores to the numbers that are logged."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_gen_est.base.devices import to_host
from torch_gen_est.base.errors import Notices, UsersCode
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.results.user_metrics import UserMetrics
from torch_gen_est.rows.known import Rows
from torch_gen_est.step.losses import RowLoss
from torch_gen_est.step.profile import Profile
from torch_gen_est.step.scoring import Scores

# The values that every estimate has. The callback logs them as NaN once the estimate has stopped,
# and recognises by these names, and by "test_" for metrics, which monitors watch our keys.
ERROR_NAMES = ("test_error", "train_error", "gap", "test_error_se")
SEARCH_ERROR = "search_test_error"  # Under ``search=``, the lowest of all candidates.
LOSS = UsersCode("the loss, on the held-out predictions,", "make it work for any number of rows")


class Summarised(NamedTuple):
    """The values to log, and each row's results on the CPU, as far as the step shows them."""

    values: dict[str, float]
    losses: Tensor
    predictions: Tensor | None
    target: Tensor | None
    draws: int | None


class Summary:
    """Turns each row's scores into the logged values, through ``metric`` and the user's metrics.

    To log a further value, add it in :meth:`_errors`, and its name to ``ERROR_NAMES``. It then
    reaches the history, the monitors and the loggers, with the prefix before it.
    """

    def __init__(
        self, metric: GeneralizationError, metrics: Mapping[str, Metric], notices: Notices
    ) -> None:
        self._metric, self._metrics = metric, UserMetrics(metrics, notices)

    @torch.no_grad()
    def of(self, scores: Scores, profile: Profile, rows: Rows) -> Summarised:
        """Summarise the scores of all rows."""
        counts = rows.counts()
        if profile.loss is None:
            train, *shown, test = to_host([scores.in_sample[-1], *scores.held_out])
            # A step may give NaN for a batch whatever the weights, as when it has no labels.
            weights = counts * ~(test.isnan() & train.isnan())
            labels = scores.batch
        else:
            test, train, weights, shown = _row_losses(profile.loss, scores, counts)
            labels = rows.groups
        values = self._errors(test, train, weights, labels)
        draws = None if labels is None else len(labels.unique())
        if not shown:
            return Summarised(values | self._metrics.missing(), test, None, None, draws)
        prediction, target = shown
        if math.isfinite(values["test_error"]):
            values |= self._metrics.of(profile, prediction, target, counts)
        else:
            values |= self._metrics.missing()
        return Summarised(values, test, prediction, target, draws)

    def _errors(
        self, test: Tensor, train: Tensor, weights: Tensor, draws: Tensor | None
    ) -> dict[str, float]:
        """The four errors. Rows of weight zero are taken out first, as their losses may be NaN."""
        if 0 < int(weights.count_nonzero()) < len(weights):
            kept = weights > 0
            test, train, weights = test[kept], train[kept], weights[kept]
            draws = None if draws is None else draws[kept]
        errors = self._metric.of(test.double(), train.double(), test, weights, draws)
        values = {name: value.item() for name, value in errors.items()}
        if not math.isfinite(values["test_error"]):
            values.update(test_error=math.nan, gap=math.nan)
        return values


def _row_losses(
    loss: RowLoss, scores: Scores, counts: Tensor
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """Return each row's test loss, training loss and weight, and its prediction and target.

    The weighted means are those that torch would take over all rows at once.
    """
    with LOSS:
        losses = [loss(*scores.held_out), loss(*scores.in_sample)]
    own_target = scores.in_sample[1]
    test, train, own_target, *shown = to_host([*losses, own_target, *scores.held_out])
    shares, own_shares = loss.shares(shown[1]), loss.shares(own_target)
    if shares is None and own_shares is None:
        return test, train, counts, shown
    # A step that masks at random has other targets on each side, and so other divisors. Every row
    # gets the training mean, which then needs no weights of its own.
    divisor = counts.sum() if own_shares is None else counts.double() @ own_shares.double()
    train = (counts.double() @ train.double() / divisor).expand_as(train)
    if shares is None:
        return test, train, counts, shown
    return test / shares, train, counts * shares, shown
