"""The same data get the same folds, the user may choose them, and a resumed run keeps them."""

import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from jsonargparse import ArgumentParser
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
)

from tests.support import ADAM, Model, fit, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, Tracker, UnsupportedSetupError
from torch_gen_est.callback import private
from torch_gen_est.folds.assignment import Assignment
from torch_gen_est.folds.plan import planned_folds
from torch_gen_est.rows.census import Census
from torch_gen_est.rows.classes import ClassTable
from torch_gen_est.rows.hashing import row_keys

ROWS = 24
X = regression(ROWS, 3)[0]
Y = (torch.arange(ROWS) < 3).float()[:, None]
SITES = torch.arange(ROWS) % 9
ORDER = torch.randperm(ROWS, generator=torch.Generator().manual_seed(0))
GIVEN = (torch.arange(ROWS) // 2 % 3).tolist()


class Items(Dataset):
    def __init__(self, noise=0.0, broken=None, rows=ROWS):
        self.noise, self.broken, self.rows, self.cache = noise, broken, rows, {}

    def __len__(self):
        return self.rows

    def __getitem__(self, index):
        if index == self.broken:
            raise OSError("unreadable")
        if index not in self.cache:
            self.cache[index] = self.noise and self.noise * random.random()
        return X[index % ROWS] + index // ROWS + self.cache[index], Y[index % ROWS]


class Augmented(Items):
    def __getitem__(self, index):
        return X[index] + 0.1 * torch.randn(3), Y[index]


class Doubling(Model):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0], batch[1]


def model(kind=Model, loss=F.mse_loss):
    return kind(mlp(3, 1), loss, ADAM)


def run(data, module=None, epochs=1, folds=3, **arguments):
    return fit(module or model(), data, epochs=epochs, folds=folds, **arguments)


def folds_of(data, *args, **arguments):
    return run(data, *args, **arguments).out_of_sample().fold


@pytest.fixture(scope="module")
def planned():
    return folds_of(loader(X, Y))


def test_the_folds_are_even_and_share_out_a_rare_class(planned):
    assert planned.bincount().tolist() == [8] * 3
    assert sorted(planned[:3].tolist()) == [0, 1, 2]


def test_the_loader_and_the_order_do_not_matter(planned):
    data = DataLoader(Subset(TensorDataset(X, Y), ORDER), 7, shuffle=True)
    assert folds_of(data).equal(planned[ORDER])


def test_the_model_and_the_way_of_reading_do_not_matter(planned):
    module = model(Doubling, F.binary_cross_entropy_with_logits)
    data = DataLoader(Items(), 12, shuffle=True)
    found = folds_of(data, module, options={"precision": "64-true"}, max_memory=2000)
    assert found.equal(planned)


def test_items_that_are_batches_get_the_folds_of_their_rows(planned):
    data = DataLoader(list(zip(X.split(8), Y.split(8), strict=True)), None, shuffle=True)
    assert folds_of(data).equal(planned)


def test_augmented_items_get_the_same_folds_under_any_shuffle():
    first, second = (folds_of(DataLoader(Augmented(), size, shuffle=True)) for size in (12, 24))
    assert first.equal(second)


def test_groups_get_the_same_folds_from_a_list_and_a_field():
    listed = folds_of(loader(X, Y), groups=SITES)
    assert folds_of(loader(X, Y, SITES, batch_size=12, shuffle=True), groups=2).equal(listed)


def test_a_seed_gives_other_folds_that_are_as_good(planned):
    found = folds_of(loader(X, Y), seed=1)
    assert len(set(zip(found.tolist(), planned.tolist(), strict=True))) > 3
    assert found.bincount().tolist() == [8] * 3
    assert sorted(found[:3].tolist()) == [0, 1, 2]


@pytest.mark.parametrize("seed", [0, 1])
def test_sorting_gives_what_the_assignment_gives(seed):
    generator = np.random.default_rng(0)
    keys, labels = generator.integers(-(2**62), 2**62, 50), generator.integers(0, 4, 50)
    classes = ClassTable(50)
    classes.note(0, {(1,): labels})
    assignment = Assignment(3, seed)
    assignment.extend(keys.tolist(), [(label,) for label in labels.tolist()])
    assert planned_folds(Census(keys, classes, None), 3, seed).tolist() == assignment.rows


def test_a_seed_moves_groups_whose_sizes_all_differ():
    groups = np.arange(12).repeat(np.arange(10, 22))
    census = Census(np.arange(len(groups)), ClassTable(len(groups)), groups)
    first, second = (planned_folds(census, 3, seed) for seed in (0, 1))
    assert len(set(zip(first, second, strict=True))) > 3


def test_an_unreadable_item_that_training_drops_costs_only_the_plan():
    estimator = run(DataLoader(Items(broken=ROWS - 1), 18, drop_last=True))
    assert estimator.out_of_sample([X[:18], Y[:18]]).fold.bincount().tolist() == [6] * 3


def test_a_short_fit_does_not_read_a_large_data_set():
    reads = []

    class Counting(Items):
        def __getitem__(self, index):
            reads.append(index)
            return super().__getitem__(index)

    run(DataLoader(Counting(rows=5000), 6, shuffle=True), options={"fast_dev_run": True})
    assert len(set(reads)) < 50


def test_the_sampler_under_lightnings_wrapper_is_found():
    sampler = SubsetRandomSampler([3, 1])
    assert private.unwrapped(DistributedSamplerWrapper(sampler, num_replicas=2, rank=0)) is sampler
    assert private.unwrapped(sampler) is sampler


def test_given_folds_are_matched_through_a_subset():
    data = DataLoader(Subset(TensorDataset(X, Y), ORDER[:18]), 9, shuffle=True)
    estimator = fit(Model(mlp(3, 1)), data, epochs=1, folds=np.array(GIVEN))
    assert estimator.out_of_sample().fold.equal(torch.tensor(GIVEN)[ORDER[:18]])


def test_given_folds_serve_a_data_set_that_is_indexed_by_lists():
    sampler = BatchSampler(RandomSampler(X), 8, drop_last=False)
    data = DataLoader(TensorDataset(X, Y), batch_size=None, sampler=sampler)
    assert folds_of(data, folds=GIVEN).tolist() == GIVEN


def test_given_folds_come_from_a_config_and_may_have_gaps():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(GeneralizationEstimator, "estimator")
    config = parser.parse_string(f"estimator: {{folds: {[2 * k + 1 for k in GIVEN]}}}")
    estimator = GeneralizationEstimator(folds=config.estimator.folds)
    trainer(estimator, epochs=1).fit(model(), loader(X, Y))
    assert estimator.out_of_sample().fold.tolist() == GIVEN


def test_identical_rows_in_two_given_folds_are_held_out_together():
    x = X.clone()
    x[5] = x[3]
    with pytest.warns(EstimateWarning, match="1 of the 24 rows"):
        found = folds_of(loader(x, Y, shuffle=True), folds=GIVEN)
    assert found.tolist() == [*GIVEN[:5], GIVEN[3], *GIVEN[6:]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": GIVEN[:7]}, "folds= has 7 labels for a data set of 24"),
        ({"folds": GIVEN, "groups": SITES}, "rows of one group in different folds"),
    ],
)
def test_given_folds_that_do_not_fit_the_data_are_refused(arguments, message):
    with pytest.raises(UnsupportedSetupError, match=message):
        run(loader(X, Y), **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": [1, 1]}, "at least 2 different"),
        ({"folds": [0, -1]}, "row 1 has -1"),
        ({"folds": torch.tensor([0, 0.5])}, "row 1 has 0.5"),
        ({"folds": [0, math.nan]}, "row 1 has nan"),
        ({"folds": [True, False]}, "row 0 has True"),
        ({"folds": iter([(np.arange(2), np.arange(2, 4))])}, "number its test rows"),
        ({"folds": type("KFold", (), {"get_n_splits": None})()}, "not a splitter"),
        ({"folds": GIVEN, "method": "onsager"}, "has no folds"),
        ({"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GeneralizationEstimator(**arguments)


def test_a_tracker_takes_a_seed_but_no_list():
    def step(net, batch):
        return F.mse_loss(net(batch[0]), batch[1])

    net = mlp(3, 1)
    optimizer = ADAM(net.parameters())
    with pytest.raises(ValueError, match="as groups="):
        Tracker(net, optimizer, step, folds=GIVEN)
    tracker = Tracker(net, optimizer, step, folds=3, seed=1)
    with tracker.batch((X, Y)):
        step(net, (X, Y)).backward()
        optimizer.step()
    tracker.end_epoch()
    expected = Assignment(3, seed=1)
    expected.extend(row_keys([X, Y]))
    assert tracker.out_of_sample((X, Y)).fold.tolist() == expected.rows


def test_a_run_that_is_resumed_before_it_has_met_all_rows_keeps_its_plan(tmp_path, planned):
    def resumed(**arguments):
        estimator = GeneralizationEstimator(**arguments)
        trainer(estimator, epochs=2).fit(model(), data, ckpt_path=tmp_path / "early.ckpt")
        return estimator

    data = loader(X, Y, batch_size=12, shuffle=True)
    first = trainer(GeneralizationEstimator(folds=3), epochs=1, limit_train_batches=1)
    first.fit(model(), data)
    first.save_checkpoint(tmp_path / "early.ckpt")
    assert resumed(folds=3).out_of_sample().fold.equal(planned)
    with pytest.raises(UnsupportedSetupError, match="began with seed=0, and now has 1"):
        resumed(folds=3, seed=1)
    with pytest.raises(UnsupportedSetupError, match="other folds than the earlier run"):
        resumed(folds=GIVEN)
