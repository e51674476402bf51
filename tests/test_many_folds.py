"""The quick way to cross-validate, which other tests rely on, gives the slow way's numbers."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.optim.lr_scheduler import ExponentialLR

from tests.many_folds import cross_validate_at_once
from tests.retraining import cross_validate
from tests.support import SGD, classification, distance, mlp, regression


def dropped(epochs, folds, fold):
    """Yield each epoch's batches without the fold's rows, and with none in their place."""
    for batches in epochs:
        yield [[row for row in batch.tolist() if folds[row] != fold] for batch in batches]


@pytest.mark.parametrize(
    ("draw", "loss"), [(regression, F.mse_loss), (classification, F.cross_entropy)]
)
def test_folds_that_train_side_by_side_give_the_errors_of_separate_loops(draw, loss):
    epochs = [torch.randperm(22).split(13) for _ in range(3)]
    optimizer = partial(SGD, momentum=0.8, weight_decay=0.1)
    problem = mlp(6, 4, 3), *draw(22, 6, 3), torch.arange(22) % 4, epochs, optimizer, loss
    halving = partial(ExponentialLR, gamma=0.8)
    slow = cross_validate(*problem, halving, rule=dropped)
    assert distance(cross_validate_at_once(*problem, halving), slow) < 1e-5
