"""A binary model has one logit or two, and each metric gets the form that it takes."""

import math
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import accuracy_score, brier_score_loss, roc_auc_score
from torchmetrics import MeanMetric, MeanSquaredError, MinMaxMetric
from torchmetrics.classification import (
    BinaryAccuracy,
    BinaryAUROC,
    MulticlassAccuracy,
    MulticlassAUROC,
)

from torch_gen_est import EstimateWarning
from torch_gen_est.base.errors import Notices
from torch_gen_est.results.user_metrics import UserMetrics
from torch_gen_est.step.losses import for_metrics

LOGIT, NOISE = torch.randn(2, 40, generator=torch.Generator().manual_seed(0))
LABELS = (LOGIT + NOISE > 0.5).long()
ACCURACY, AUROC = accuracy_score(LABELS, LOGIT > 0), roc_auc_score(LABELS, LOGIT)
BRIER = brier_score_loss(LABELS, LOGIT.sigmoid())


def logged(logits, **metrics):
    scale, prediction, target = "logit", LOGIT[:, None], LABELS.float()
    if logits > 1:
        scale, prediction, target = "logits", F.pad(prediction, (logits - 1, 0)), LABELS
    profile = SimpleNamespace(
        loss=None, scale=scale, for_metrics=partial(for_metrics, scale=scale, ignored=None)
    )
    return UserMetrics(metrics, Notices()).of(profile, prediction, target, torch.ones_like(LABELS))


def with_own_update(kind):
    class Own(kind):
        def update(self, preds, target):
            super().update(preds, target)

    return Own


class PicksItsColumn(BinaryAUROC):
    def update(self, preds, target):
        super().update(preds[..., 1] if preds.ndim > 1 else preds, target)


class Hits(MeanMetric):
    def update(self, preds, target):
        super().update(preds.argmax(1) == target)


@pytest.mark.parametrize("logits", [1, 2])
def test_every_metric_of_two_classes_is_right_for_one_logit_and_for_two(logits):
    unchecked = {"validate_args": False}
    binary, multiclass = BinaryAccuracy(**unchecked), MulticlassAccuracy(2, average="micro")
    cases = {
        "auroc": (BinaryAUROC(), AUROC),
        "multiclass_auroc": (MulticlassAUROC(2), AUROC),
        "unchecked": (binary, ACCURACY),
        "multiclass": (multiclass, ACCURACY),
        "both": (binary + multiclass, 2 * ACCURACY),
        "own_auroc": (with_own_update(BinaryAUROC)(), AUROC),
        "own_unchecked": (with_own_update(BinaryAccuracy)(**unchecked), ACCURACY),
        "own_multiclass": (with_own_update(MulticlassAccuracy)(2, average="micro"), ACCURACY),
        "own_column": (PicksItsColumn(), AUROC),
        "own_hits": (Hits(), ACCURACY),
        "brier": (MeanSquaredError(), BRIER),
    }
    metrics = {name: metric for name, (metric, _) in cases.items()}
    values = logged(logits, wrapped=MinMaxMetric(binary), **metrics)
    expected = {name: value for name, (_, value) in cases.items()} | {"wrapped_raw": ACCURACY}
    assert {name: values[f"test_{name}"] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("logits", "metric"),
    [
        (1, MulticlassAccuracy(3)),
        (2, MulticlassAccuracy(3)),
        (1, with_own_update(MulticlassAccuracy)(3)),
        (2, with_own_update(MulticlassAccuracy)(3)),
        (3, MulticlassAccuracy(2, validate_args=False)),
        (3, BinaryAccuracy(validate_args=False)),
    ],
)
def test_a_metric_of_other_classes_is_nan_whatever_the_names_beside_it(logits, metric):
    with pytest.warns(EstimateWarning, match="number of classes"):
        values = logged(logits, hits=metric, hits_own=Hits())
    assert math.isnan(values["test_hits"])
