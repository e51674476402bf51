"""Under ``WeightAveraging`` every estimate is of the average, not only the last."""

import pytest
from lightning.pytorch import callbacks

from tests.support import ADAM, Model, curve, distance, loader, regression, trainer
from torch_gen_est import GeneralizationEstimator


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="an older Lightning")
def test_an_earlier_estimate_is_that_of_a_run_which_ends_there():
    x, y = regression()

    def run(epochs):
        model, estimator = Model(optimizer=ADAM), GeneralizationEstimator()
        fitting = trainer(estimator, callbacks.EMAWeightAveraging(decay=0.9), epochs=epochs)
        fitting.fit(model, loader(x, y, batch_size=20))
        return model, estimator

    (model, short), (_, long) = run(3), run(5)
    assert curve(long, "est_train_error")[2] == pytest.approx((model(x) - y).square().mean().item())
    assert distance(curve(long)[:3], curve(short)) < 1e-6
