import pickle

import pytest
import scipy.stats
import torch
from sklearn.metrics import log_loss, mean_squared_error

from torch_gen_est import GeneralizationError, generalization_error


def test_the_metric_over_batches_matches_scikit_learn():
    held_out, own, target = torch.randn(3, 50, 2)
    metric = GeneralizationError()
    for batch in zip(held_out.split(16), own.split(16), target.split(16), strict=True):
        metric.update(*batch)
    errors = pickle.loads(pickle.dumps(metric)).compute()
    test, train = (mean_squared_error(target, prediction) for prediction in (held_out, own))
    assert (errors["test_error"], errors["train_error"]) == pytest.approx((test, train))
    assert errors["gap"] == pytest.approx(test - train, abs=1e-6)
    losses = (held_out - target).square().mean(1)
    assert errors["test_error_se"] == pytest.approx(scipy.stats.sem(losses), rel=1e-5)


def test_another_loss():
    logits, labels = torch.randn(30, 3).double(), torch.arange(30) % 3
    metric = GeneralizationError(torch.nn.CrossEntropyLoss(reduction="none"))
    expected = log_loss(labels, logits.softmax(1))
    assert metric(logits, logits, labels)["test_error"] == pytest.approx(expected)


def test_copies_of_a_row_in_one_group_are_one_draw():
    losses = torch.rand(20)
    copied = generalization_error(*[losses.repeat(3)] * 2, groups=torch.arange(20).repeat(3))
    torch.testing.assert_close(copied, generalization_error(losses, losses))


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match="do not match"):
        GeneralizationError().update(torch.ones(4, 2), torch.ones(4, 2), torch.ones(4))
    with pytest.raises(ValueError, match="one value per row"):
        GeneralizationError(torch.nn.MSELoss()).update(*torch.ones(3, 4))
