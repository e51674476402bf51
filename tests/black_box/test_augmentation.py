"""Wherever rows are augmented, no copy trains on one that it holds out."""

from collections import defaultdict
from functools import partial

import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, default_collate

from tests.black_box.steps import (
    FEW,
    PAIRS,
    ROWS,
    Stepper,
    check,
    cross_validated,
    last,
    run,
    shuffled,
    squared,
    whole,
)
from tests.support import mlp

COUNT = 40
FEATURES = torch.randn(COUNT, 60, generator=torch.Generator().manual_seed(0))
NOISE = torch.randn(COUNT, generator=torch.Generator().manual_seed(1))
NUMBERED = list(zip(FEATURES, NOISE, torch.arange(COUNT), strict=True))


def jitter(x):
    return x + 0.05 * torch.randn_like(x)


class Noisy(Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        x, *rest = self.rows[index]
        return jitter(x), *rest


def noisy_collate(items):
    x, *rest = default_collate(items)
    return jitter(x), *rest


def mixing_collate(items):
    x, y, number = default_collate(items)
    other = torch.randperm(len(x))
    return x.lerp(x[other], 0.1), y.lerp(y[other], 0.1), torch.stack([number, number[other]], 1)


class Hooked(Stepper):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (jitter(batch[0]), *batch[1:]) if self.trainer.training else batch


class HookedData(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(NUMBERED, 16, shuffle=True)

    def on_before_batch_transfer(self, batch, dataloader_idx):
        return jitter(batch[0]), *batch[1:]


def numbered(rows=NUMBERED, **options):
    return DataLoader(rows, 16, shuffle=True, **options)


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")
@pytest.mark.parametrize(
    ("kind", "data"),
    [
        pytest.param(Stepper, partial(numbered, Noisy(NUMBERED)), id="data set"),
        pytest.param(Stepper, partial(numbered, Noisy(NUMBERED), num_workers=1), id="worker"),
        pytest.param(Stepper, partial(numbered, collate_fn=noisy_collate), id="collate_fn"),
        pytest.param(Stepper, partial(numbered, collate_fn=mixing_collate), id="mixup"),
        pytest.param(Hooked, numbered, id="module's hook"),
        pytest.param(Stepper, HookedData, id="data module's hook"),
    ],
)
@pytest.mark.sees_leak
def test_no_leak(kind, data):
    """The targets are noise that the model learns by heart. The step notes who trains on what."""
    seen = defaultdict(list)

    def step(model, batch):
        if model.training:
            seen[model].append(sorted(set(batch[2].flatten().tolist())))
        return squared(model, batch)

    make = partial(kind, step, mlp(60, 1), partial(torch.optim.SGD, lr=0.1))
    model, estimator = run(make, data(), epochs=6)
    assert last(estimator, "est_train_error") < last(estimator) / 4
    assert last(estimator) > 0.8 * NOISE.var()
    folds = estimator.out_of_sample().fold
    used = [{row for batch in batches for row in batch} for batches in seen.values()]
    for fold in range(5):
        assert set((folds != fold).nonzero()[:, 0].tolist()) in used
    assert len(seen[model]) == 18


def test_the_copies_follow_the_batches_that_persistent_workers_prefetched():
    """With and without workers the sampler gives the same batches, even in epochs cut short."""

    def estimate(**options):
        order = torch.utils.data.RandomSampler(NUMBERED, generator=torch.Generator())
        batches = [list(order)[start : start + 8] for start in range(0, COUNT, 8)]
        data = DataLoader(NUMBERED, batch_sampler=batches, collate_fn=list, **options)
        make = partial(Stepper, lambda m, items: squared(m, default_collate(items)), mlp(60, 1))
        return run(make, data, options={"limit_train_batches": 4})[1].history

    assert estimate(num_workers=1, persistent_workers=True) == estimate()


@pytest.mark.sees_leak
def test_held_out_rows_are_said_to_be_augmented(said):
    model, estimator = run(partial(Stepper, squared), shuffled(Noisy(PAIRS[:ROWS])))
    check(model, estimator, squared, train=0.03)
    assert "on_after_batch_transfer, under `if self.trainer.training`" in said[-1]


@pytest.mark.sees_leak
def test_a_hook_that_augments_only_in_training_is_scored_on_clean_rows(said):
    check(*run(partial(Hooked, squared), shuffled(PAIRS[:ROWS])), squared)
    assert "augmentation" not in said[-1]


@pytest.mark.sees_leak
@pytest.mark.sees_leak
def test_a_fixed_change_that_is_only_for_training_spares_held_out_rows():
    class Shrunk(Stepper):
        def on_after_batch_transfer(self, batch, index):
            return [batch[0], 0.3 * batch[1]] if self.trainer.training else batch

    make = partial(Shrunk, squared)
    _, estimator = run(make, whole())
    assert last(estimator) == pytest.approx(cross_validated(make, squared, estimator), rel=1e-4)


def test_a_field_that_only_training_gets_is_kept_for_the_step():
    class Weighted(Stepper):
        def on_after_batch_transfer(self, batch, index):
            return [*batch, torch.ones(len(batch[1]))] if self.trainer.training else batch

    model, estimator = run(partial(Weighted, lambda m, b: squared(m, b) * b[2].mean()), whole())
    own = squared(model, default_collate(FEW)).item()
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=1e-4)


def test_a_data_set_with_a_generator_of_its_own():
    class Seeded(Noisy):
        def __getitem__(self, index):
            x, y = self.rows[index]
            return x + 0.05 * torch.randn(x.shape, generator=self.generator), y

    rows = Seeded(PAIRS[:ROWS])

    def make():
        rows.generator = torch.Generator().manual_seed(0)
        return Stepper(squared)

    check(*run(make, shuffled(rows)), squared, train=0.03)


@pytest.mark.sees_leak
def test_augmentation_that_begins_later():
    class Later(Stepper):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            chosen = torch.rand(()) < (self.current_epoch > 0 and self.trainer.training)
            return (jitter(batch[0]), batch[1]) if chosen else batch

    check(*run(partial(Later, squared), shuffled(PAIRS[:ROWS])), squared)
