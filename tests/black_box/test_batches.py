"""Any batch that a ``collate_fn`` makes is held out by its items."""

import math
from dataclasses import dataclass
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_sequence
from torch.utils.data import DataLoader, default_collate

from tests.black_box.steps import (
    BATCH,
    PAIRS,
    ROWS,
    WIDTH,
    Stepper,
    X,
    Y,
    check,
    cross_validated,
    holds,
    last,
    log_cosh,
    run,
    squared,
    whole,
)
from tests.retraining import cross_validate
from tests.support import ADAM, fit, mlp
from torch_gen_est import UnsupportedSetupError

UNEVEN = [(x.repeat(2 + index % 3, 1), y) for index, (x, y) in enumerate(PAIRS)]


@dataclass
class Graphs:
    nodes: torch.Tensor
    owner: torch.Tensor
    y: torch.Tensor


def concatenate(items):
    nodes, y = zip(*items, strict=True)
    owner = torch.repeat_interleave(torch.tensor([len(own) for own in nodes]))
    return Graphs(torch.cat(nodes), owner, torch.stack(y))


def on_graphs(model, graphs):
    pooled = torch.zeros(len(graphs.y)).index_add(0, graphs.owner, model(graphs.nodes)[:, 0])
    return F.mse_loss(pooled / graphs.owner.bincount(), graphs.y)


def on_nodes(model, graphs):
    return F.mse_loss(model(graphs.nodes)[:, 0], graphs.y[graphs.owner])


class Opaque:
    __slots__ = ("kind", "pair")

    def __init__(self, items):
        self.kind, self.pair = Graphs, default_collate(items)


def on_opaque(model, batch):
    batch.pair[0] = batch.pair[0] * 2  # Steps do write to their batch.
    return squared(model, batch.pair)


def pad(items):
    x, y = zip(*items, strict=True)
    return pad_sequence(x, batch_first=True), torch.tensor([*map(len, x)]), torch.stack(y)


def on_padded(model, batch):
    return squared(model, (batch[0].sum(1) / batch[1][:, None], batch[2]))


def on_list(model, items):
    return log_cosh(model, default_collate([(x.mean(0), y) for x, y in items]))


def sparse(items):
    x, y = default_collate(items)
    return x.to_sparse(), y


def on_sparse(model, batch):
    return squared(model, (batch[0].to_dense(), batch[1]))


def time_first(items):
    x, y = default_collate(items)
    return x.T.contiguous(), y


def on_time_first(model, batch):
    return squared(model, (batch[0].T, batch[1]))


@pytest.mark.parametrize(
    ("step", "rows", "collate"),
    [
        (on_graphs, UNEVEN, concatenate),
        (on_opaque, PAIRS, Opaque),
        (on_padded, UNEVEN, pad),
        (on_list, UNEVEN, list),
        (on_sparse, PAIRS, sparse),
        (on_time_first, PAIRS, time_first),
    ],
)
@pytest.mark.sees_leak
def test_batches_that_are_not_a_stack_of_rows(step, rows, collate):
    holds(step, rows=rows, collate=collate)


@pytest.mark.sees_leak
def test_a_loss_on_the_nodes_of_graphs():
    holds(on_nodes, rows=UNEVEN, collate=concatenate, train=0.03)


@pytest.mark.sees_leak
def test_graphs_give_the_estimate_of_cross_validation():
    make, rows = partial(Stepper, on_graphs), UNEVEN[:40]
    estimator = run(make, whole(rows, collate_fn=concatenate))[1]
    by_hand = cross_validated(make, on_graphs, estimator, rows=rows, collate=concatenate)
    assert last(estimator) == pytest.approx(by_hand, rel=1e-4)


@pytest.mark.sees_leak
def test_packed_sequences(said):
    def pack(items):
        x, y = zip(*items, strict=True)
        return pack_sequence(x, enforce_sorted=False), torch.stack(y)

    def step(model, batch):
        return F.mse_loss(model.net[1](model.net[0](batch[0])[1][0])[:, 0], batch[1])

    rows = [(x[:, :48], y) for x, y in UNEVEN]
    holds(step, nn.ModuleList([nn.GRU(48, 8), nn.Linear(8, 1)]), rows, pack)
    assert "mean squared error" in said[-1]


@pytest.mark.sees_leak
def test_padding_that_first_differs_in_a_later_batch():
    rows = [(x.repeat(5 if index == 120 else 2, 1), y) for index, (x, y) in enumerate(PAIRS)]
    model, estimator = run(
        partial(Stepper, on_padded), DataLoader(rows[:ROWS], BATCH, collate_fn=pad)
    )
    check(model, estimator, on_padded, rows, pad)
    assert estimator.out_of_sample().loss.isfinite().sum() == ROWS


@pytest.mark.sees_leak
def test_items_that_the_collate_function_drops():
    def collate(items):
        return default_collate([item for item in items if item is not None])

    rows = [None if index % 10 == 3 else pair for index, pair in enumerate(PAIRS)]
    holds(squared, rows=rows, collate=collate, train=0.03)


@pytest.mark.sees_leak
def test_a_state_that_is_carried_between_batches():
    def step(model, batch):
        before = getattr(model, "state", torch.zeros(BATCH, 2))
        output = model(batch[0]) + 0.01 * before
        model.state = output.detach()
        return (output[:, 0] - batch[1]).cosh().log().mean()

    holds(step, mlp(WIDTH, 8, 2), train=0.03)


@pytest.mark.parametrize("dense", [False, True])
def test_one_graph_is_not_taken_for_rows(dense):
    def step(model, batch):
        x, edges, y = batch
        near = edges @ x if dense else x.index_add(0, edges[1], x[edges[0]])
        return squared(model, (near, y))

    edges = (torch.rand(ROWS, ROWS) < 0.01).float()
    graph = X, edges if dense else edges.nonzero().T, Y
    with pytest.raises(UnsupportedSetupError, match="refers to its rows by their place"):
        fit(Stepper(step), DataLoader([graph], None))


@pytest.mark.sees_leak
def test_targets_that_are_padded_too():
    def collate(items):
        return [pad_sequence(part, batch_first=True) for part in zip(*items, strict=True)]

    def step(model, batch):
        return F.mse_loss(model(batch[0])[..., 0], batch[1])

    rows = [(x, y.repeat(len(x))) for x, y in UNEVEN]
    rows[7] = tuple(torch.cat([part, part]) for part in rows[7])
    make, rows = partial(Stepper, step), rows[:40]
    estimator = run(make, whole(rows, collate_fn=collate))[1]
    by_hand = cross_validated(make, step, estimator, rows=rows, collate=collate)
    assert last(estimator) == pytest.approx(by_hand, rel=1e-4)


@pytest.mark.parametrize("size", [1, None])
@pytest.mark.sees_leak
def test_bags_that_come_one_at_a_time(size):
    def step(model, bag):
        return (model(bag[0]).mean() - bag[1].squeeze()) ** 2

    bags = UNEVEN[:15]
    model, estimator = run(partial(Stepper, step), DataLoader(bags, size), 1)
    own = sum(step(model, bag).item() for bag in bags) / len(bags)
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=1e-4)
    folds = estimator.out_of_sample().fold
    assert folds.bincount().tolist() == [3] * 5
    x, y = torch.stack([nodes[0] for nodes, _ in bags]), Y[:15, None]  # A bag repeats one row.
    by_hand = cross_validate(mlp(WIDTH, 8, 1), x, y, folds, [torch.arange(15).split(1)], ADAM)
    assert last(estimator) == pytest.approx(by_hand.item(), rel=1e-4)


@pytest.mark.sees_leak
def test_a_step_that_pops_from_its_batch():
    rows = [{"x": x, "y": y} for x, y in PAIRS]
    holds(lambda model, batch: squared(model, (batch.pop("x"), batch.pop("y"))), rows=rows)


def test_nan_inside_an_object():
    rows = [(x, y + math.nan if index == 7 else y) for index, (x, y) in enumerate(PAIRS[:40])]
    with pytest.raises(UnsupportedSetupError, match="nan at row 7 of the data set"):
        fit(Stepper(on_opaque), whole(rows, collate_fn=Opaque))


@pytest.mark.filterwarnings("ignore:Using a target size")
def test_a_column_of_nodes_against_a_vector():
    model = Stepper(lambda model, graphs: F.mse_loss(model(graphs.nodes), graphs.y[graphs.owner]))
    with pytest.raises(UnsupportedSetupError, match="broadcasts"):
        fit(model, whole(UNEVEN[:40], collate_fn=concatenate))
