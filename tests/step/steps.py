"""A module around any step, and the separate fits that its estimate is held to."""

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from tests.retraining import Refilled
from tests.support import ADAM, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError

X, _COLUMN = regression(24, 6)
Y = _COLUMN[:, 0]
PAIRS = list(zip(X, Y, strict=True))
FOLDS = [0, 1] * 12
BLACK_BOX = "what the training step returns"
RETURN_THE_DICT = 'return {"loss": loss, "prediction": prediction, "target": target}'


class Stepper(L.LightningModule):
    def __init__(self, step, net=None, optimizer=ADAM):
        super().__init__()
        self.net = mlp(6, 4, 1) if net is None else net
        self.step, self.make_optimizer = step, optimizer

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return self.step(self, *batch)

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


def squared(model, x, y):
    return F.mse_loss(model(x)[:, 0], y)


def log_cosh(model, x, y):
    """A mean over rows that has no name."""
    return (model(x)[:, 0] - y).cosh().log().mean()


def trained(make, *callbacks, rows=PAIRS, epochs=3, data=None):
    L.seed_everything(0, verbose=False)
    model = make()
    trainer(*callbacks, epochs=epochs).fit(model, data or DataLoader(rows, len(rows)))
    return model.eval()


def estimated(make, rows=PAIRS, epochs=3, method="folds", **arguments):
    """Return the trained model and the estimator."""
    estimator = GeneralizationEstimator(method, folds=FOLDS, **arguments)
    return trained(make, estimator, rows=rows, epochs=epochs), estimator


def last(estimator, key="est_test_error"):
    return estimator.history[key][-1]


def halves(make, rows=PAIRS, epochs=3):
    """Yield each fold's model, as Lightning trains it without the callback, and the fold's rows."""
    for fold in (0, 1):
        data = DataLoader(rows, batch_sampler=Refilled([range(len(rows))], FOLDS, fold))
        yield (
            trained(make, epochs=epochs, data=data),
            torch.utils.data.default_collate(rows[fold::2]),
        )


def assert_same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def assert_cross_validates(make, error, rows=PAIRS, epochs=3, **arguments):
    """The estimate is ``error(model, *batch)`` under separate fits, and training is unchanged."""
    model, estimator = estimated(make, rows, epochs, **arguments)
    assert_same_weights(model, trained(make, rows=rows, epochs=epochs))
    expected = sum(error(own, *batch).item() for own, batch in halves(make, rows, epochs)) / 2
    assert last(estimator) == pytest.approx(expected, rel=1e-4)
    return model, estimator


def refusal(make, **arguments):
    """Return the message with which a fit is refused."""
    with pytest.raises(UnsupportedSetupError) as caught:
        estimated(make, **arguments)
    return str(caught.value)
