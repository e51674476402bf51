"""``method="paper"`` is Algorithm 1."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests import dense
from tests.support import Model, any_regime, curve, distance, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning

pytestmark = any_regime
DOUBLE = {"precision": "64-true"}


class Layerwise(Model):
    """Half the mean squared error, with a rate per layer that decays."""

    def __init__(self, net, rates, decay=1.0):
        super().__init__(net, loss=lambda p, y: F.mse_loss(p, y) / 2)
        self.rates, self.decay = rates, decay

    def configure_optimizers(self):
        layers = [layer for layer in self.net if isinstance(layer, nn.Linear)]
        optimizer = torch.optim.SGD(
            {"params": layer.parameters(), "lr": rate}
            for layer, rate in zip(layers, self.rates, strict=True)
        )
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]


@pytest.mark.parametrize(
    ("widths", "activation", "derivatives", "decay"),
    [
        ((4,), nn.Sigmoid, dense.sigmoid, 1.0),
        ((4, 4), nn.Sigmoid, dense.sigmoid, 1.0),
        ((4, 4, 4, 4), nn.Sigmoid, dense.sigmoid, 1.0),
        ((5, 3, 2), nn.Tanh, dense.tanh, 0.8),
    ],
)
@pytest.mark.sees_no_correction
def test_equals_the_dense_algorithm(widths, activation, derivatives, decay):
    x, y = (tensor.double() for tensor in regression(30, 50))
    net = mlp(50, *widths, 1, activation=activation, bias=False).double()
    for parameter in net.parameters():
        parameter.data *= 6 if activation is nn.Sigmoid else 3
    rates = [0.5, 0.2, 0.1, 0.3, 0.2][: len(widths) + 1]
    schedule = [[rate * decay**step for rate in rates] for step in range(14)]
    expected = dense.algorithm_1(x, y, dense.paper_weights(net), schedule, derivatives)

    model = Layerwise(net, rates, decay)
    estimator = fit(model, loader(x, y, shuffle=True), "paper", epochs=14, options=DOUBLE)

    assert distance(curve(estimator), expected) < 1e-9
    assert distance(curve(estimator, "est_train_error"), expected) > 1e-3  # A gap to get right.


@pytest.mark.sees_no_correction
def test_follows_the_true_test_error():
    net, (x_test, y_test) = mlp(300, 4, 1, bias=False), regression(5000, 300, seed=100)
    estimates, truths = [], []

    class Scored(Layerwise):
        def on_train_epoch_end(self):
            truths.append(F.mse_loss(self(x_test), y_test).item())

    for seed in range(8):
        data = loader(*regression(200, 300, seed=seed))
        estimator = fit(Scored(net, [0.6, 0.1]), data, "paper", epochs=20)
        estimates.append(curve(estimator))
    truth = torch.tensor(truths).reshape(8, 20).mean(0)
    assert distance(torch.stack(estimates).mean(0), truth) < 0.08
    assert estimator.history["est_train_error"][-1] < truth[-1] / 3


def test_warns_when_the_features_are_not_the_papers():
    x, y = regression()
    with pytest.warns(EstimateWarning, match="assumes independent features"):
        fit(Model(), loader(x / 10, y), "paper")
