"""Intervals for the user's metrics, by resampling the rows' held-out predictions."""

import math
import warnings
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from torch_gen_est.algorithms.intervals import quantile, widening
from torch_gen_est.base.errors import Notices, UsersCodeError
from torch_gen_est.ensemble.link import BINARY
from torch_gen_est.results.candidate import Candidate
from torch_gen_est.results.scorecard import Scorecard
from torch_gen_est.results.user_metrics import UserMetrics, own_copy, values_of
from torch_gen_est.step.losses import from_natural

# The rows cannot rule out an outcome that they would show this often, on average. It is z² at 95%,
# as in Wilson's interval.
_UNSEEN_DRAWS = 3.84
_RESAMPLES = 400  # So many fix an interval's width to about 5%.
_LARGEST_RESAMPLE = 5000  # A resample has at most so many rows or groups, to bound its cost.
_SURE_LOGIT = 5.0
_MOST_SURPRISING_CLASSES = 30  # Only so many classes are tried, the rarest first.


def metric_intervals(
    card: Scorecard, metrics: Mapping[str, Metric]
) -> dict[str, tuple[float, float]]:
    """A 95% interval for each value that the metrics logged, by its name.

    It is the bootstrap's, over rows or whole groups, and is widened as that of the error is. A
    bootstrap cannot show an outcome that the rows lack, such as a missed case of a rare class. So a
    classifier's interval also reaches as far as a few more rows of any outcome would move it.
    """
    profile, values = card.profile, card.estimate.values
    if not (metrics and card.has_predictions and card.estimate.is_finite):
        return {}
    draws = card.draws.unique(return_inverse=True)[1]
    count = int(draws.max()) + 1
    size = min(count, _LARGEST_RESAMPLE)
    # The spread of a smaller resample is scaled down to that of the whole.
    stretch = widening(card.estimate.folds) * math.sqrt(size / count)
    stretch *= quantile(0.95, card.estimate.draws) / quantile(0.95)
    rows_per_draw = float(card.counts.sum()) / count
    extra = round(_UNSEEN_DRAWS * widening(card.estimate.folds) ** 2 * rows_per_draw)
    intervals = {}
    for name, metric in metrics.items():
        own = UserMetrics({name: metric}, Notices(silent=True))
        with card.run.scorer.runner.isolated(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A resample may lack a class, for one.
            resampled = [
                own.of(profile, card.predictions, card.target, card.counts * times)
                for times in _resamples(draws, count, size)
            ]
            surprised = [
                own.of(
                    profile,
                    torch.cat([card.predictions, said[None]]),
                    torch.cat([card.target, true[None]]),
                    torch.cat([card.counts, card.counts.new_tensor([extra])]),
                )
                for said, true in _outcomes(card)
            ]
        for key in (key for key in values if any(key in found for found in resampled)):
            spread = np.array([found.get(key, math.nan) for found in resampled])
            spread = spread[np.isfinite(spread)]
            if not (len(spread) and math.isfinite(values[key]) and size > 1):
                continue
            below, above = stretch * (np.quantile(spread, [0.025, 0.975]) - np.median(spread))
            least, most = _bounds(metric, np.append(spread, values[key]), profile.scale != "value")
            reached = [found.get(key, math.nan) for found in surprised]
            ends = [values[key] + below, values[key] + above, *filter(math.isfinite, reached)]
            low, high = min(ends), max(ends)
            intervals[key] = max(float(low), least), min(float(high), most)
    return intervals


def resampled_metric(name: Any, run: Candidate, metric: Metric, like: Candidate) -> np.ndarray:
    """A candidate's metric on the rows that count in ``like``, and then on each resample of them.

    All candidates get the same resamples, so their differences are paired.
    """
    metric, counts = own_copy(metric), like.counts * (like.weights > 0)
    if run.is_hard:  # Some metrics that need scores, such as AUROC, check that only if told to.
        for part in metric.modules():
            vars(part)["validate_args"] = True
    draws = like.draws.unique(return_inverse=True)[1]
    count = int(draws.max()) + 1
    size = min(count, _LARGEST_RESAMPLE)

    def value(times: Tensor) -> float:
        try:
            found = values_of("", metric, run.meaning, *run.for_metrics(times))
        except UsersCodeError as error:
            remedy = 'These are hard labels: try method="predict_proba".' if run.is_hard else ""
            raise ValueError(
                f"The metric {type(metric).__name__} failed on {name!r}. "
                f"{remedy or 'Check its task and number of classes.'} It said: {error.__cause__}"
            ) from error
        if len(found) != 1:
            raise ValueError(f"metric= must give one number to rank by, but gives {len(found)}.")
        return next(iter(found.values()))

    whole = value(counts)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A resample may lack a class, for one.
        resampled = np.array([value(counts * times) for times in _resamples(draws, count, size)])
    # The spread of a smaller resample is scaled down to that of the whole.
    return np.append(whole, whole + (resampled - whole) * math.sqrt(size / count))


def _outcomes(card: Scorecard) -> Iterator[tuple[Tensor, Tensor]]:
    """One row's prediction and target, for each way in which a classifier is right or wrong."""
    scale, prediction, target = card.profile.scale, card.predictions[0], card.target[0]
    if scale in BINARY:
        for logit, label in product((-_SURE_LOGIT, _SURE_LOGIT), (0, 1)):
            natural = torch.full_like(prediction, logit)
            yield from_natural(natural[None], scale)[0], torch.full_like(target, label)
    elif scale != "value":
        _, labels = card.profile.for_metrics(card.predictions, card.target)
        *rarer, commonest = labels.flatten().bincount(minlength=len(prediction)).argsort().tolist()
        pairs = {(commonest, commonest)}
        for rare in rarer[:_MOST_SURPRISING_CLASSES]:
            pairs |= {(rare, rare), (rare, commonest), (commonest, rare)}
        for said, true in sorted(pairs):
            natural, one_hot = torch.zeros_like(prediction), torch.zeros_like(prediction)
            natural[said], one_hot[true] = _SURE_LOGIT + math.log(len(prediction)), 1
            is_soft = target.shape == prediction.shape
            truth = one_hot.to(target.dtype) if is_soft else torch.full_like(target, true)
            yield from_natural(natural[None], scale)[0], truth


def _resamples(draws: Tensor, count: int, size: int) -> Iterator[Tensor]:
    """For each resample of ``size`` among the ``count`` draws, how often every row is in it."""
    generator = np.random.default_rng(0)
    for _ in range(_RESAMPLES):
        times = np.bincount(generator.integers(count, size=size), minlength=count)
        yield torch.from_numpy(times)[draws]


def _bounds(metric: Metric, seen: np.ndarray, classifies: bool) -> tuple[float, float]:
    """The range of a metric, as far as the limits of its plot and the values seen agree on one.

    A regression's score may be plotted from 0 although it can be negative, as R² is.
    """
    least, most = metric.plot_lower_bound, metric.plot_upper_bound
    if least is None or seen.min() < least or (metric.higher_is_better and not classifies):
        least = -math.inf
    if most is None or seen.max() > most:
        most = math.inf
    return least, most
