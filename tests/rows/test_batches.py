"""Any batch that a data set and a ``collate_fn`` make is held out by its items."""

import random
from collections import namedtuple
from dataclasses import dataclass
from functools import cache, partial
from itertools import cycle

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_sequence
from torch.utils.data import DataLoader, default_collate

from tests.rows.kinds import (
    FOLDS,
    PAIRS,
    ROWS,
    UNEVEN,
    WIDTH,
    Noisy,
    Stepper,
    X,
    Y,
    assert_refused,
    concatenate,
    follow,
    last,
    on_graphs,
    plain,
    retrained,
    squared,
    track,
)
from tests.support import Model, curve, distance, fit, loader, regression
from torch_gen_est import UnsupportedSetupError

Pair = namedtuple("Pair", "inputs target")


@dataclass
class Record:
    inputs: torch.Tensor
    target: torch.Tensor


class Opaque:
    __slots__ = ("pair",)

    def __init__(self, x, y):
        self.pair = [x, y]

    def doubled(self):
        self.pair[0] = self.pair[0] * 2  # Steps do write to their batch.
        return self.pair


def pad(items):
    x, y = zip(*items, strict=True)
    return pad_sequence(x, batch_first=True), torch.tensor([*map(len, x)]), torch.stack(y)


def on_padded(net, batch):
    return squared(net, (batch[0].sum(1) / batch[1][:, None], batch[2]))


# Each has a function that packs a batch's x and y, and one that unpacks them.
STACKS = {
    "dict": (lambda x, y: {"x": x, "y": y}, lambda b: (b.pop("x"), b.pop("y"))),
    "nested": (lambda x, y: ({"x": x}, [y]), lambda b: (b[0]["x"], b[1][0])),
    "named tuple": (Pair, lambda b: (b.inputs, b.target)),
    "dataclass": (Record, lambda b: (b.inputs, b.target)),
    "images": (lambda x, y: (x.view(len(x), 1, 2, -1), y), lambda b: (b[0].flatten(1), b[1])),
    "names first": (lambda x, y: ([str(v) for v in y], y, x), lambda b: (b[2], b[1])),
    "empty field": (lambda x, y: (x, y, x[:, :0]), lambda b: b),
    "constant": (lambda x, y: (x, y, 2.0), lambda b: (b[0], b[1] * b[2] / 2)),
}
OTHERS = {
    "opaque": (Opaque, Opaque.doubled),
    "sparse": (lambda x, y: (x.to_sparse(), y), lambda b: (b[0].to_dense(), b[1])),
    "time first": (lambda x, y: (x.T.contiguous(), y), lambda b: (b[0].T, b[1])),
    "a size": (lambda x, y: (x, y, len(x)), lambda b: (b[0].view(b[2], -1), b[1])),
}


def packed(form):
    pack, unpack = form
    return lambda items: pack(*default_collate(items)), lambda net, b: squared(net, unpack(b))


def assert_retrained(step, items, collate, **net):
    estimator = follow(plain(items, collate_fn=collate), partial(Stepper, step, **net))
    assert last(estimator) == pytest.approx(retrained(step, items, collate, **net), rel=1e-4)


@pytest.mark.sees_leak
@pytest.mark.parametrize("name", [*STACKS, *OTHERS])
def test_forms_of_a_batch(name, said):
    collate, step = packed((STACKS | OTHERS)[name])
    assert_retrained(step, PAIRS, collate)
    assert ("read again" in said[-1]) == (name in OTHERS)


@pytest.mark.parametrize("name", ["nested", "names first"])
def test_forms_of_a_batch_under_onsager(name):
    x, y = regression()
    collate, step = packed(STACKS[name])

    class Unpacking(Model):
        def training_step(self, batch, batch_idx):
            return step(self, batch)

    items = list(zip(x, y, strict=True))
    found = fit(Unpacking(), DataLoader(items, 60, shuffle=True, collate_fn=collate), "onsager")
    assert distance(curve(found), curve(fit(Model(), loader(x, y), "onsager"))) < 1e-5


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    ("step", "items", "collate"),
    [
        (on_graphs, UNEVEN, concatenate),
        (on_padded, UNEVEN, pad),
        (on_padded, [(x.repeat(2 + (x is PAIRS[20][0]), 1), y) for x, y in PAIRS], pad),
        (lambda net, items: on_padded(net, pad(items)), UNEVEN, list),
    ],
    ids=["graphs", "padded", "padded in the last batch", "list"],
)
def test_items_of_uneven_length(step, items, collate):
    assert_retrained(step, items, collate)


@pytest.mark.sees_leak
def test_packed_sequences(said):
    def pack(items):
        x, y = zip(*items, strict=True)
        return pack_sequence(x, enforce_sorted=False), torch.stack(y)

    def step(net, batch):
        return F.mse_loss(net[1](net[0](batch[0])[1][0]), batch[1])

    net = nn.ModuleList([nn.GRU(WIDTH, 4), nn.Linear(4, 1)])
    assert_retrained(step, UNEVEN, pack, net=net)
    assert "mean squared error" in said[-1]


@pytest.mark.sees_leak
def test_a_loss_on_the_nodes_of_graphs():
    def step(net, graphs):
        return F.mse_loss(net(graphs.nodes), graphs.y[graphs.owner])

    assert_retrained(step, [(x.repeat(3, 1), y) for x, y in PAIRS], concatenate)


@pytest.mark.sees_leak
def test_targets_that_are_padded_too():
    def collate(items):
        return [pad_sequence(part, batch_first=True) for part in zip(*items, strict=True)]

    def step(net, batch):
        losses = F.mse_loss(net(batch[0]), batch[1], reduction="none")[..., 0]
        is_real = batch[0].any(-1)
        return ((losses * is_real).sum(1) / is_real.sum(1)).mean()

    assert_retrained(step, [(x, y.repeat(len(x), 1)) for x, y in UNEVEN], collate)


@pytest.mark.sees_leak
@pytest.mark.parametrize("size", [1, None])
def test_bags_that_come_one_at_a_time(size):
    def step(net, bag):
        return (net(bag[0]).mean() - bag[1].squeeze()) ** 2

    bags = [(x, y[0]) for x, y in UNEVEN]
    estimator = follow(lambda: DataLoader(bags, size), partial(Stepper, step))
    expected = retrained(step, bags, batches=[[row] for row in range(ROWS)])
    assert last(estimator) == pytest.approx(expected, rel=1e-4)


def test_one_graph_is_not_taken_for_rows():
    def step(net, batch):
        x, edges, y = batch
        return squared(net, (x.index_add(0, edges[1], x[edges[0]]), y))

    graph = X, torch.randint(ROWS, (2, 50)), Y
    data = partial(DataLoader, [graph], None)
    assert_refused("one graph", data, make=partial(Stepper, step), folds=2)
    with pytest.raises(UnsupportedSetupError, match="one graph"):
        track([[graph]], step=step)
    dense = X, torch.rand(ROWS, ROWS) / ROWS, Y
    with pytest.raises(UnsupportedSetupError, match="one graph"):
        track([[dense]], step=lambda net, b: squared(net, (b[1] @ b[0], b[2])))


# Augmentation


def jitter(x):
    return x + 1e-5 * torch.randn_like(x)


def noisy_collate(items):
    x, y = default_collate(items)
    return jitter(x), y


def mixing_collate(items, share=1e-5):
    x, y = default_collate(items)
    other = torch.randperm(len(x))
    return x.lerp(x[other], 1e-5), y.lerp(y[other], share)


class Transform:
    """It holds a generator, as the transforms of some libraries do."""

    def __init__(self):
        self.generator = np.random.default_rng(0)

    def __call__(self, shape):
        return torch.from_numpy(self.generator.normal(size=shape)).float()


def transformed():
    items = Noisy()
    items.draw = Transform()
    return DataLoader(items, 8)


class Hooked(Stepper):
    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(0)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        noise = torch.randn(WIDTH, generator=self.generator) if self.trainer.training else 0
        return [batch[0] + 1e-5 * noise, batch[1]]


class Later(Stepper):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [jitter(batch[0]), batch[1]] if self.current_epoch else batch


class HookedData(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(PAIRS, 8)

    def on_before_batch_transfer(self, batch, dataloader_idx):
        return jitter(batch[0]), batch[1]


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    ("data", "kind", "is_said"),
    [
        pytest.param(plain(Noisy()), Stepper, True, id="data set"),
        pytest.param(transformed, Stepper, True, id="transform"),
        pytest.param(plain(collate_fn=noisy_collate), Stepper, True, id="collate_fn"),
        pytest.param(plain(collate_fn=mixing_collate), Stepper, True, id="mixup"),
        pytest.param(plain(), Hooked, False, id="hook in training"),
        pytest.param(plain(), Later, False, id="hook that begins later"),
        pytest.param(HookedData, Stepper, True, id="data module's hook"),
    ],
)
def test_augmented_rows_are_held_out_with_their_originals(data, kind, is_said, said):
    estimator = follow(data, kind)
    assert last(estimator) == pytest.approx(retrained(), rel=1e-3)
    assert ("augment" in said[-1]) == is_said


@pytest.mark.sees_leak
def test_no_held_out_row_is_mixed_into_a_copys_batch():
    """The second fold's targets must not reach the copy that predicts them."""

    def predictions(shift):
        items = [(x, y + shift * fold) for (x, y), fold in zip(PAIRS, FOLDS, strict=True)]
        data = plain(items, collate_fn=partial(mixing_collate, share=0.3))
        return follow(data).out_of_sample().prediction[1::2]

    torch.testing.assert_close(predictions(0), predictions(5), rtol=0, atol=1e-3)


@pytest.mark.sees_leak
def test_a_change_that_is_only_for_training_spares_held_out_rows():
    class Shrunk(Stepper):
        def on_after_batch_transfer(self, batch, index):
            return [batch[0], 0.3 * batch[1]] if self.trainer.training else batch

    def shrunk(net, batch):  # The retraining scores rows one at a time.
        return squared(net, (batch[0], batch[1] * (0.3 if len(batch[0]) > 1 else 1)))

    assert last(follow(plain(), Shrunk)) == pytest.approx(retrained(shrunk), rel=1e-4)


@pytest.mark.sees_leak
def test_a_field_that_only_training_gets_is_kept_for_the_step():
    class Weighted(Stepper):
        def on_after_batch_transfer(self, batch, index):
            return [*batch, torch.ones(len(batch[1]))] if self.trainer.training else batch

    make = partial(Weighted, lambda net, batch: squared(net, batch) * batch[2].mean())
    assert last(follow(plain(), make)) == pytest.approx(retrained(), rel=1e-4)


# Data sets that reading changes


class Memoised(Noisy):
    @cache  # noqa: B019
    def __getitem__(self, index):
        return super().__getitem__(index)


class FlippedInPlace(Noisy):
    def __init__(self):
        super().__init__([(x.clone(), y) for x, y in PAIRS])

    def __getitem__(self, index):
        if random.random() < 0.5:
            self.items[index][0].neg_()
        return self.items[index]


class Cycling(Noisy):
    def __init__(self):
        super().__init__(noise=0.1)
        self.shifts = cycle(range(5))

    def draw(self, shape):
        return next(self.shifts)


@pytest.mark.parametrize("kind", [Memoised, FlippedInPlace, Cycling])
def test_a_data_set_that_reading_changes_is_refused(kind):
    assert_refused("reading rows of the data set changes it", lambda: plain(kind(), shuffle=True)())


@pytest.mark.sees_leak
def test_a_cache_of_fixed_items_is_no_change():
    class Cached(Noisy):
        @cache  # noqa: B019
        def __getitem__(self, index):
            return self.items[index]

    assert last(follow(lambda: plain(Cached())())) == pytest.approx(retrained(), rel=1e-4)
