"""Each copy starts from weights of its own, but frozen and trained weights stay."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support import Model, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning, UnsupportedSetupError
from torch_gen_est.ensemble.starts import looks_trained, shuffled

X, Y = regression(40, 10)


def resting(net, kind=Model):
    return kind(net, optimizer=lambda parameters: torch.optim.SGD(parameters, 0.0))


def starts(model, how=True):
    """The copies of a model that does not move."""
    return fit(model, loader(X, Y), epochs=1, folds=2, ensemble=how).ensemble().members[1:]


@pytest.mark.parametrize(
    "scheme", [None, nn.init.orthogonal_, nn.init.xavier_normal_, nn.init.uniform_, nn.init.ones_]
)
def test_fresh_layers_do_not_look_trained(scheme):
    layers = nn.ModuleList([nn.Linear(700, 300)])
    for a, b in [(1, 1), (2, 2), (2, 5), (3, 3), (4, 8), (16, 10), (40, 3)]:
        layers.extend([nn.Linear(a, b), nn.Conv2d(a, b, 3), nn.Embedding(a, b, 0), nn.GRU(a, b)])
    matrices = {name: weight for name, weight in layers.named_parameters() if weight.ndim > 1}
    for weight in matrices.values() if scheme else ():
        scheme(weight)
    assert looks_trained(matrices) == []


def test_a_trained_layer_is_noticed_and_kept():
    net, x = mlp(10, 64, 1, activation=nn.ReLU), torch.randn(200, 10)
    optimizer = torch.optim.Adam(net.parameters(), lr=1e-2)
    for _ in range(100):
        optimizer.zero_grad()
        (net(x) - 3 * x.sum(1, keepdim=True)).square().mean().backward()
        optimizer.step()
    with pytest.warns(EstimateWarning, match=r"look trained \(net.0.weight"):
        members = starts(resting(net))
    assert_close(members[0].net.state_dict(), net.state_dict())


def test_a_shuffle_keeps_the_entries_and_the_structure():
    weight = torch.randn(30, 20)
    weight[2], weight[5:7] = 0, 1
    new = shuffled(weight, torch.Generator())
    assert new.flatten().sort().values.equal(weight.flatten().sort().values)
    assert new[[2, 5, 6]].equal(weight[[2, 5, 6]])
    assert torch.corrcoef(torch.stack([new[7:].flatten(), weight[7:].flatten()]))[0, 1].abs() < 0.15


@pytest.mark.parametrize("how", [True, lambda copy: [x.reset_parameters() for x in copy.net[::2]]])
def test_frozen_layers_stay_and_the_others_differ(how):
    net = mlp(10, 24, 1)
    net[0].requires_grad_(False)
    model = resting(net)
    members = [model, *starts(model, how)]
    assert_close(model.net.state_dict(), net.state_dict())
    assert all(member.net[0].weight.equal(net[0].weight) for member in members)
    assert len({member.net[2].weight[0, :3].sum().item() for member in members}) == 3


def test_own_parameters_stay_and_a_frozen_twin_follows_its_layer():
    class Centred(Model):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.at_start = copy.deepcopy(self.net).requires_grad_(False)
            self.centres = nn.Parameter(X[:10].clone())

        def forward(self, x):
            return self.net(x @ self.centres) - self.at_start(x @ self.centres)

    model = resting(mlp(10, 24, 1), Centred)
    for member in starts(model):
        assert member.centres.equal(model.centres)
        assert not member.net[0].weight.equal(model.net[0].weight)
        assert not member(X).any()


def test_a_function_may_return_a_model_but_not_replace_a_parameter():
    def replace(copy):
        copy.net[0].weight = nn.Parameter(torch.zeros(24, 10))

    model, other = resting(mlp(10, 24, 1)), resting(mlp(10, 24, 1, seed=1))
    assert_close(starts(model, lambda copy: other)[0].state_dict(), other.state_dict())
    model = resting(mlp(10, 24, 1))
    weight = model.net[0].weight
    with pytest.raises(UnsupportedSetupError, match="replaced a layer or a parameter"):
        starts(model, replace)
    assert model.net[0].weight is weight


def test_each_copy_has_the_vectors_of_its_own_spectral_norm():
    model = Model(mlp(10, 8, 1))
    nn.utils.parametrizations.spectral_norm(model.net[2])
    for member in fit(model, loader(X, Y, batch_size=10), ensemble=True).ensemble().members:
        assert abs(member.net[2].weight.norm() - 1) < 0.05
