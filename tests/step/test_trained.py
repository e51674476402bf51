"""Starting weights that already fit the rows get a warning, and no others do."""

from functools import partial

import pytest
import torch
from torch import nn

from tests.step.steps import Stepper, X, Y, estimated, log_cosh, squared
from tests.support import fit, loader, mlp
from torch_gen_est import EstimateWarning


def pretrained():
    net = mlp(6, 16, 1)
    optimizer = torch.optim.Adam(net.parameters(), 0.05)
    for _ in range(30):
        optimizer.zero_grad()
        squared(net, X, Y).backward()
        optimizer.step()
    return net


@pytest.mark.parametrize("step", [squared, log_cosh])
def test_trained_weights_warn_but_not_under_a_new_head(step):
    with pytest.warns(EstimateWarning, match="already fit these rows"):
        estimator = fit(Stepper(step, pretrained()), loader(X, Y), epochs=1)
    assert "already fit these rows" in str(estimator.summary())
    estimated(lambda: Stepper(step, pretrained()[:2].append(nn.Linear(16, 1))), epochs=1)


def test_a_new_model_with_a_built_in_guess_does_not_warn():
    def step(model, x, y):
        return squared(lambda x: x[:, :1] + model(x) / 10, x, y)

    estimated(partial(Stepper, step), list(zip(X, X[:, 0] + Y / 10, strict=True)), epochs=1)
