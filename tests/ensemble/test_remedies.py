"""What an ensemble advises for a classifier that it cannot read by itself does work."""

import pytest
import torch.nn.functional as F

from tests.support import ADAM, Model, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning

X, Y = regression(60, 4, noise=0.1)
FRESH, TRUTH = regression(400, 4, seed=1, noise=0.1)


def fitted(loss, target, outputs=1, kind=Model):
    module = kind(mlp(4, 3, outputs), loss, lambda weights: ADAM(weights, lr=0.2))
    start = {"ensemble": lambda copy: copy.net[0].reset_parameters()}
    return fit(module, loader(X, target, batch_size=15), epochs=2, folds=2, **start).ensemble()


def assert_sets_hold(ensemble):
    sets = ensemble.predict_set(FRESH, 0.8)
    assert sets.gather(1, (TRUTH > 0).long()).float().mean() > 0.7
    assert sets.sum(1).float().mean() < 1.3


@pytest.mark.parametrize("target", [Y.sign(), F.one_hot((Y[:, 0] > 0).long()).float()])
def test_a_classifier_that_trains_as_a_regression_gets_sets(target):
    ensemble = fitted(F.mse_loss, target, outputs=target.shape[1])
    with pytest.raises(TypeError, match=r"calibrate\(x, y\).*numbered from 0.*booleans"):
        ensemble.predict_set(FRESH)
    classes = Y > 0 if target.shape[1] == 1 else target.argmax(1)
    assert_sets_hold(ensemble.calibrate(X, classes))


def test_labels_that_are_not_numbered_from_0_are_not_read_as_one_class():
    ensemble = fitted(F.binary_cross_entropy_with_logits, (Y > 0).float())
    for labels in Y.sign(), (Y > 0) + 1:
        with pytest.raises(ValueError, match="numbered from 0"):
            ensemble.calibrate(X, labels)
    assert_sets_hold(ensemble.calibrate(X, (Y > 0).long()))


def test_a_forward_that_returns_labels_is_told_to_return_scores_too():
    class Labels(Model):
        def forward(self, x):
            return self.net(x).argmax(1)

        def training_step(self, batch, batch_idx):
            return self.criterion(self.net(batch[0]), batch[1])

    class Both(Labels):
        def forward(self, x):
            return super().forward(x), self.net(x)

    arguments = F.cross_entropy, (Y[:, 0] > 0).long(), 2
    with pytest.warns(EstimateWarning) as caught:
        fitted(*arguments, Labels)
    [message] = [str(each.message) for each in caught if each.category is EstimateWarning]
    assert "beside the labels" in message
    assert "calibrate" not in message
    assert_sets_hold(fitted(*arguments, Both))
