"""The parts of the recursion that can be checked exactly."""

import pytest
import torch

from torch_gen_est.algorithms import spectrum
from torch_gen_est.algorithms.recursion import Recursion
from torch_gen_est.algorithms.sgd_rule import Rule

OPTIONS = [
    {},
    {"momentum": 0.9},
    {"momentum": 0.9, "nesterov": True, "weight_decay": 0.3},
    {"momentum": 0.5, "dampening": 0.4},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("stride", [1, 4])
@pytest.mark.sees_no_correction
def test_without_curvature_the_correction_undoes_torchs_own_sgd(options, stride):
    gradients, none = torch.randn(9, 1, 2).double(), torch.zeros(0, dtype=torch.int64)
    gradients = gradients[torch.arange(9) // stride]  # A block knows only its mean gradient.
    weight = torch.zeros(1, 2).double().requires_grad_()
    optimizer = torch.optim.SGD([weight], lr=0.0, **options)
    recursion = Recursion(spectrum.Spectrum([1.0], [1.0]), 2, like=gradients)
    recursion.resize(rows=1, tracked=0, slots=9)
    recursion.set_curvature(none, gradients.new_zeros(0, 2, 2), gradients.new_zeros(0))
    for step, gradient in enumerate(gradients):
        optimizer.param_groups[0]["lr"], weight.grad = 0.1 * step, gradient.clone()
        optimizer.step()
        rule = Rule.read(optimizer.param_groups[0])
        follow = recursion.coast if step % stride else recursion.advance
        follow(rule, torch.tensor([0]), gradient)
    torch.testing.assert_close(recursion.correction(), -weight.detach())


@pytest.mark.parametrize(("rows", "features"), [(150, 600), (500, 100)])
def test_the_fitted_spectrum_is_the_populations(rows, features):
    variances = torch.tensor([4.0, 0.5]).repeat(features // 2)
    fitted = spectrum.fit(torch.randn(rows, features) * variances.sqrt())
    levels, counts = torch.tensor(fitted.levels), torch.tensor(fitted.counts)
    assert float(levels @ counts) == pytest.approx(float(variances.sum()), rel=0.05)
    expected = variances.sum() ** 2 / variances.square().sum()
    assert fitted.effective_dimension == pytest.approx(float(expected), rel=0.1)
