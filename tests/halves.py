"""Two-fold cross-validation by Lightning itself: one fit without the callback on each half."""

import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.retraining import Refilled
from tests.support import Model, loader, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator

X, Y = regression(24, 6)
NET = mlp(6, 4, 1)
FOLDS = [0, 1] * 12
KEY = "est_test_error"


def small(kind=Model, **arguments):
    return kind(NET, **arguments)


def rows(half=None, used=24, **options):
    """Three batches: the user's, or those of the copy that trains on one half."""
    if half is None:
        return loader(X, Y, batch_size=8, **options)
    sampler = Refilled(torch.arange(used).split(8), FOLDS, 1 - half)
    return DataLoader(TensorDataset(X, Y), batch_sampler=sampler, **options)


def estimator(**arguments):
    return GeneralizationEstimator(folds=FOLDS, **arguments)


def held_out(train, used=24):
    """Each row's prediction by ``train(loader)``, which is given the other half."""
    predictions = torch.empty_like(Y)
    for half in (0, 1):
        predictions[half::2] = train(rows(1 - half, used)).eval()(X[half::2]).detach()
    return predictions


def twins(half=None):
    """Three batches in which all rows of a half are alike, but for their number.

    It is then immaterial which rows refill a batch, so a run may be cut short anywhere.
    """
    picks = FOLDS if half is None else [half] * 24
    return loader(X[picks], Y[picks], torch.arange(24), batch_size=8)


def held_out_twins(train):
    return torch.stack([train(twins(1 - half)).eval()(X[half]).detach() for half in (0, 1)])[FOLDS]


def assert_same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def assert_followed(make, callbacks=list, epochs=3, used=24, unchanged=False, **options):
    """The estimate for the module ``make()`` is that of real fits. Epochs use ``used`` rows.

    With ``unchanged``, a further fit shows that training is as without the callback.
    """

    def train(data, *ours):
        torch.manual_seed(0)
        model = make()
        trainer(*ours, *callbacks(), epochs=epochs, **options).fit(model, data)
        return model

    followed = estimator()
    model = train(rows(), followed)
    if unchanged:
        assert_same_weights(model, train(rows()))
    assert_predicts(followed, held_out(train, used))
    return followed


def assert_predicts(followed, expected):
    torch.testing.assert_close(followed.out_of_sample().prediction, expected, rtol=0, atol=1e-4)
