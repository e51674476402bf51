"""Metrics of masks, of labels that are fitted by squared error, and of the user's own."""

import pytest
import torch
import torch.nn.functional as F
from scipy.stats import t
from sklearn.metrics import accuracy_score, roc_auc_score
from torch import nn
from torchmetrics import MeanAbsoluteError
from torchmetrics.classification import BinaryAccuracy, BinaryAUROC, MulticlassAccuracy
from torchmetrics.segmentation import MeanIoU

from tests.support import ADAM, Model, classification, fit, loader, mlp, regression


def last_values(net, loss, x, y, **metrics):
    estimator = fit(Model(net, loss, ADAM), loader(x, y, batch_size=20), epochs=8, metrics=metrics)
    values = [estimator.history[f"est_test_{name}"][-1] for name in metrics]
    return values, estimator.out_of_sample().prediction


def mean_iou(predicted, true):
    """Of masks with a channel for each class."""
    return float(((predicted & true).sum((2, 3)) / (predicted | true).sum((2, 3))).mean())


def test_a_mask_of_one_channel_is_thresholded():
    images = torch.randn(40, 1, 6, 6)
    masks, loss = images + torch.randn_like(images) > 0, F.binary_cross_entropy_with_logits
    net = nn.Conv2d(1, 1, 3, padding=1)
    [iou], logits = last_values(net, loss, images, masks.float(), iou=MeanIoU(1))
    assert iou == pytest.approx(mean_iou(logits > 0, masks))


def test_masks_of_several_classes_come_in_the_metrics_format():
    images = torch.randn(40, 3, 6, 6)
    metrics = {"hot": MeanIoU(3), "index": MeanIoU(3, input_format="index")}
    net, labels = nn.Conv2d(3, 3, 1), images.argmax(1)
    found, logits = last_values(net, F.cross_entropy, images, labels, **metrics)
    masks = [F.one_hot(one, 3).movedim(-1, 1).bool() for one in (logits.argmax(1), labels)]
    assert found == pytest.approx([mean_iou(*masks)] * 2)


def test_labels_fitted_by_squared_error_are_cut_at_a_half():
    x, labels = classification(60, 5, 2)
    metrics = {"acc": BinaryAccuracy(), "two": MulticlassAccuracy(2, average="micro")}
    data = 3 * x, labels[:, None].float()
    found, outputs = last_values(mlp(5, 1), F.mse_loss, *data, auroc=BinaryAUROC(), **metrics)
    assert outputs.min() < 0
    accuracy = accuracy_score(labels, outputs > 0.5)
    assert found == pytest.approx([roc_auc_score(labels, outputs), accuracy, accuracy])


def test_one_hot_labels_fitted_by_squared_error_give_the_largest_output():
    x, labels = classification(60, 5, 3)
    metric = MulticlassAccuracy(3, average="micro")
    [found], outputs = last_values(mlp(5, 3), F.mse_loss, x, F.one_hot(labels).float(), acc=metric)
    assert found == pytest.approx(accuracy_score(labels, outputs.argmax(1)))


@pytest.mark.parametrize("convert", [float, torch.Tensor.numpy])
def test_a_metric_may_compute_a_plain_number(convert):
    class Plain(MeanAbsoluteError):
        def compute(self):
            return convert(super().compute())

    x, y = regression(60, 5)
    [found], outputs = last_values(mlp(5, 1), F.mse_loss, x, y, own=Plain())
    assert found == pytest.approx(float((outputs - y).abs().mean()))


def test_with_few_groups_the_interval_is_students():
    data = loader(*regression())
    estimator = fit(Model(), data, epochs=1, folds=3, groups=torch.arange(60) % 3)
    low, high = estimator.error_interval()
    assert high - low > 2 * t.ppf(0.975, 2) * estimator.history["est_test_error_se"][-1]
    assert estimator.summary()["test_error"][1:] == (low, high)
