"""``ensemble=True`` keeps the weights that were set from data, and shuffles the others."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import Model, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning


class Bumps(nn.Module):
    def __init__(self, centres):
        super().__init__()
        self.centres, self.head = nn.Parameter(centres.clone()), mlp(len(centres), 1)

    def forward(self, x):
        return self.head((-torch.cdist(x, self.centres).square() / 8).exp())


def centres(informed=True):
    places, kind = 3 * torch.randn(8, 6), torch.randint(8, (128,))
    net = Bumps(places if informed else 3 * torch.randn(8, 6))
    return net, places[kind] + 0.5 * torch.randn(128, 6), torch.randn(8, 1)[kind]


def principal_directions():
    x, net = torch.randn(128, 2) @ torch.randn(2, 40) + 0.3 * torch.randn(128, 40), mlp(40, 2, 6)
    net[0].weight.data = torch.linalg.svd(x, full_matrices=False).Vh[:2].clone()
    return net, x, torch.randn(128, 6)


def least_squares():
    (x, y), net = regression(128, 30, noise=0.1), mlp(30, 1)
    net[0].weight.data = torch.linalg.lstsq(x, y).solution.T.contiguous()
    return net, x, y


def embedding():
    net, x = nn.Sequential(nn.Embedding(300, 4), mlp(4, 1)), torch.randperm(300)[:128]
    return net, x, net[0].weight.data[x, :1]


def shared_with_the_copies(net, x, y):
    resting = Model(net, F.mse_loss, lambda parameters: torch.optim.SGD(parameters, 0.0))
    estimator = fit(resting, loader(x, y, batch_size=64), epochs=1, ensemble=True, folds=2)
    copy = estimator.ensemble().members[1].net.state_dict()
    return [name for name, w in net.state_dict().items() if w.ndim > 1 and w.equal(copy[name])]


@pytest.mark.parametrize("make", [centres, principal_directions, least_squares, embedding])
def test_only_what_was_set_from_data_is_kept(make):
    torch.manual_seed(0)
    net, x, y = make()
    first = next(iter(net.state_dict()))
    with pytest.warns(EstimateWarning, match=rf"set from data \(net.{first}\)"):
        assert shared_with_the_copies(net, x, y) == [first]


def test_random_parameters_of_the_users_own_are_shuffled():
    torch.manual_seed(0)
    assert shared_with_the_copies(*centres(informed=False)) == []
