import pytest
import torch
from scipy import stats
from torch import nn

from torch_gen_est import theory


@pytest.mark.parametrize(
    ("name", "law"), [("gaussian", stats.norm()), ("t10", stats.t(10, scale=0.8**0.5))]
)
def test_features_follow_their_law(name, law):
    x, _ = theory.single_index(100, feature_law=name).sample(1000)
    assert stats.kstest(x.flatten(), law.cdf).pvalue > 0.01
    assert x.var() == pytest.approx(1, abs=0.02)


def test_labels_are_the_link_plus_noise():
    single = theory.single_index(200, noise_std=0.3)
    x, y = single.sample(5000)
    assert (y[:, 0] - torch.tanh(x @ single.signal)).std() == pytest.approx(0.3, rel=0.03)

    multi = theory.multi_index(200, noise_std=0)
    x, y = multi.sample(20)
    assert multi.signal.square().sum(1).mean() == pytest.approx(1, abs=0.1)
    torch.testing.assert_close(y[:, 0], torch.tanh((x @ multi.signal.T).norm(dim=1)))


def test_mlp_has_the_papers_initialisation():
    net = theory.gaussian_mlp(500, width=50, depth=3, activation=nn.Tanh)
    assert [tuple(weight.shape) for weight in net.parameters()] == [(50, 500), (50, 50), (1, 50)]
    assert net[0].weight.var().item() == pytest.approx(1 / 500, rel=0.05)
    assert net[2].weight.var().item() == pytest.approx(1 / 50, rel=0.1)


def test_one_seed_gives_independent_draws_and_spares_the_global_generator():
    state = torch.get_rng_state()
    data, net = theory.single_index(2000), theory.gaussian_mlp(2000)
    draws = torch.stack([data.signal, net[0].weight[0].detach(), data.sample(1)[0][0]])
    assert draws.corrcoef().triu(1).abs().max() < 0.1
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(data.sample(3, seed=4)[1], data.sample(3, seed=4)[1])
