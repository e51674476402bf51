import numpy as np
import torch
from torch.testing import assert_close

from torch_gen_est.theory.fluctuations import Fluctuations
from torch_gen_est.theory.onsager import OnsagerMatrices


def test_matrices_match_the_dense_formula_of_the_paper():
    """Section 4.3 writes tau with one inverse per particle; here particles come in three kinds."""
    steps, q, kinds, aspect, rate = 5, 2, 3, 0.5, 0.4
    halves = torch.randn(steps, kinds, q, q, generator=torch.Generator().manual_seed(0)).double()
    hessians = halves @ halves.mT / q

    rho = torch.zeros(0, 0).double()
    for t in range(1, steps + 1):
        eye, shifted = torch.eye(t * q).double(), torch.zeros(t * q, t * q).double()
        shifted[q:, : (t - 1) * q] = rho
        stacked = rate * torch.stack([torch.block_diag(*hessians[:t, k]) for k in range(kinds)])
        tau = -torch.linalg.solve(eye + stacked @ shifted / aspect, stacked).mean(0)
        rho = eye + (tau + eye) @ shifted

    weights = torch.ones(kinds * 50_000).double()
    onsager = OnsagerMatrices(weights, q, steps, aspect, np.random.default_rng(0))
    for hessian in hessians.repeat(1, 50_000, 1, 1):
        onsager.advance(lambda rows, h=hessian: (h * rows[:, None]).sum(-1), rate)
    assert (onsager.tau - tau).norm() < 0.01 * tau.norm()
    assert (onsager.rho - rho).norm() < 0.01 * rho.norm()
    assert_close(onsager.blocks(rho)[3, 1], rho[3 * q : 4 * q, q : 2 * q])


def test_fluctuations_have_covariance_rho_sigma_rho():
    steps, q, particles, aspect = 6, 3, 50_000, 2.0
    generator = torch.Generator().manual_seed(0)
    source = torch.randn(particles, 7, generator=generator).tanh()
    updates = source @ torch.randn(7, steps * q, generator=generator)  # Sigma is singular.
    rho = torch.randn(q, steps * q, generator=generator)

    fluctuations = Fluctuations(torch.ones(particles), q, steps, aspect, np.random.default_rng(0))
    for update in updates.split(q, dim=1):
        fluctuations.append(update)
    noise, covariance, pull = fluctuations.respond(rho)

    omega = rho @ (aspect * updates.T @ updates / particles) @ rho.T
    assert_close(pull, updates @ rho.T, rtol=0, atol=1e-3)
    assert (covariance - omega).norm() < 1e-4 * omega.norm()
    assert (noise.T.cov() - omega).norm() < 0.02 * omega.norm()
