import copy

import numpy as np
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.paper.training import sgd, train
from torch_gen_est import theory


def test_matches_descent_on_the_risk_by_quadrature():
    net = theory.gaussian_mlp(3, width=2, depth=3, activation=nn.Tanh)
    data, rates, steps = theory.single_index(3), [0.5, 0.3, 0.2], 10
    result = theory.population_descent(net, data.signal, data.link, 0.5, rates, steps)

    nodes, masses = (torch.tensor(a).float() for a in np.polynomial.hermite_e.hermegauss(30))
    x = torch.cartesian_prod(nodes, nodes, nodes)
    mass = torch.cartesian_prod(*[masses / masses.sum()] * 3).prod(1)
    exact = copy.deepcopy(net)
    optimizer = sgd(exact, rates)

    def risk():
        return mass @ (exact(x)[:, 0] - data.link(x @ data.signal)).square() + 0.25

    for step in range(steps):
        optimizer.zero_grad()
        (risk() / 2).backward()
        optimizer.step()
        assert_close(result.test_error[step], risk().detach(), rtol=2e-3, atol=0)

    learned = result.learned_function()
    assert not learned.noise_covariance.any()
    assert_close(learned.sample_weight(), exact[0].weight.detach(), rtol=0, atol=2e-3)
    rows, _ = data.sample(50)
    assert_close(learned.sample_outputs(rows), exact(rows).detach(), rtol=0, atol=5e-3)


def test_real_descent_and_the_state_evolution_approach_it_as_rows_grow():
    net, data, rates = theory.gaussian_mlp(50, width=3), theory.single_index(50), [2.0, 0.2]
    problem = net, data.signal, data.link, data.noise_std
    limit = theory.population_descent(*problem, rates, 10)
    weight_gaps, error_gaps = [], []
    for samples in (100, 1600, 25_600):
        real = train(net, data, samples, rates, 10, seed=0, test_rows=2).first_weight[-1]
        weight_gaps.append((real - limit.learned_function().signal).norm())
        finite = theory.state_evolution(*problem, samples, rates, 10)
        error_gaps.append((finite.test_error - limit.test_error).abs().max())
    for gaps in (weight_gaps, error_gaps):
        assert gaps[0] > 2 * gaps[1] > 4 * gaps[2]
