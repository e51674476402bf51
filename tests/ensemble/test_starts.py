import copy

import pytest
import torch
from torch import nn

from torch_gen_est.ensemble.starts import looks_trained, redraw


def network():
    return nn.Sequential(nn.Linear(30, 32), nn.ReLU(), nn.Linear(32, 1))


def names(module):
    return [name for name, _ in module.named_parameters()]


@pytest.mark.parametrize(
    "scheme", [None, nn.init.orthogonal_, nn.init.xavier_normal_, nn.init.uniform_, nn.init.ones_]
)
def test_fresh_layers_do_not_look_trained(scheme):
    layers = nn.ModuleList([nn.LazyLinear(3), nn.Linear(700, 300)])
    for a, b in [(1, 1), (2, 2), (2, 5), (3, 3), (4, 8), (16, 10), (40, 3)]:
        layers.extend([nn.Linear(a, b), nn.Conv2d(a, b, 3), nn.Embedding(a, b, 0), nn.GRU(a, b)])
    for weight in layers[1:].parameters():
        if scheme and weight.ndim > 1:
            scheme(weight)
    assert looks_trained(dict(layers.named_parameters())) == []


def test_a_trained_layer_is_noticed_and_no_random_number_is_drawn():
    net, x = network(), torch.randn(200, 30)
    optimizer = torch.optim.Adam(net.parameters(), lr=3e-3)
    for _ in range(50):
        optimizer.zero_grad()
        (net(x) - x[:, :10].sum(1, keepdim=True)).square().mean().backward()
        optimizer.step()
    state = torch.get_rng_state()
    assert looks_trained(net.state_dict()) == ["0.weight"]
    redraw(net, names(net), 0)
    assert looks_trained(net.state_dict()) == []
    assert torch.equal(state, torch.get_rng_state())


def test_only_named_weights_change_and_by_the_seed():
    start = network()
    nets = [copy.deepcopy(start) for _ in range(3)]
    for net, seed in zip(nets, [1, 1, 2], strict=True):
        redraw(net, ["0.weight"], seed)
        assert torch.equal(net[2].weight, start[2].weight)
    old, first, again, other = (net[0].weight.flatten() for net in (start, *nets))
    assert torch.equal(first, again)
    assert torch.equal(first.sort().values, old.sort().values)
    assert torch.corrcoef(torch.stack([old, first, other])).triu(1).abs().max() < 0.15
    with pytest.raises(ValueError, match="no parameter named typo"):
        redraw(start, ["typo"], 0)


@torch.no_grad()
def test_structure_survives():
    net = nn.ModuleList([nn.Embedding(9, 4, 2), *(nn.Linear(6, 8) for _ in range(3))])
    nn.init.orthogonal_(net[1].weight, gain=2)
    nn.init.eye_(net[2].weight)
    net[3].weight[:2] = 1
    old = copy.deepcopy(net)
    redraw(net, names(net), 0)
    assert [torch.equal(a.weight, b.weight) for a, b in zip(net, old, strict=True)] == [0, 0, 1, 0]
    assert (net[0].weight[2] == 0).all()
    torch.testing.assert_close(net[1].weight.T @ net[1].weight, 4 * torch.eye(6))
    assert (net[3].weight[:2] == 1).all()
    assert torch.equal(net[3].bias, old[3].bias)


def test_a_moving_average_starts_from_the_new_weights():
    start = network()
    both = nn.ModuleDict({"average": copy.deepcopy(start), "net": copy.deepcopy(start)})
    redraw(both, [f"net.{name}" for name in names(start)], 0)
    torch.testing.assert_close(both["average"].state_dict(), both["net"].state_dict())
    assert not torch.equal(both["net"][0].weight, start[0].weight)
