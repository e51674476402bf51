"""Two-fold cross-validation by Lightning itself: one fit without the callback on each half.

Rows alternate between two groups, so a copy's batch is exactly every other row of the user's.
"""

import torch

from tests.support import Model, loader, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator

X, Y = regression(24, 6)
NET = mlp(6, 4, 1)
KEY = "est_test_error"


def small(kind=Model, **arguments):
    return kind(NET, **arguments)


def rows(half=None, **options):
    """Three batches, of all rows or of one half."""
    if half is None:
        return loader(X, Y, batch_size=8, **options)
    return loader(X[half::2], Y[half::2], batch_size=4, **options)


def estimator(**arguments):
    return GeneralizationEstimator(folds=2, groups=[0, 1] * 12, **arguments)


def held_out(train):
    """Each row's prediction by ``train(loader)``, which is given the other half."""
    predictions = torch.empty_like(Y)
    for half in (0, 1):
        predictions[half::2] = train(rows(1 - half)).eval()(X[half::2]).detach()
    return predictions


def assert_followed(make, callbacks=list, epochs=3, used=24, **options):
    """The estimate for the module ``make()`` is that of real fits, on the first ``used`` rows."""

    def train(data, *ours):
        model = make()
        trainer(*ours, *callbacks(), epochs=epochs, **options).fit(model, data)
        return model

    followed = estimator()
    train(rows(), followed)
    assert_predicts(followed, held_out(train), used)
    return followed


def assert_predicts(followed, expected, used=24):
    found = followed.out_of_sample().prediction
    torch.testing.assert_close(found[:used], expected[:used], rtol=0, atol=1e-4)
    assert found[used:].isnan().all()
