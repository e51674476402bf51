"""Which fold a row gets: by its place, its class, its group, or the user's choice."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from jsonargparse import ArgumentParser
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler, TensorDataset

from tests.rows.kinds import Noisy, Stepper, follow, last, ready_made, track
from tests.support import ADAM, Model, fit, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError
from torch_gen_est.callback import private

X = regression(60, 20)[0]
Y = (torch.arange(60) < 5).float()[:, None]
ITEMS = TensorDataset(X, Y)
SITES = torch.arange(60) % 10
ORDER = torch.randperm(60, generator=torch.Generator().manual_seed(0))
GIVEN = (torch.arange(60) // 2 % 3).tolist()


def run(data, model=None, **arguments):
    return fit(model or Stepper(), data, epochs=1, **arguments)


def folds_of(data, model=None, **arguments):
    return run(data, model, **arguments).out_of_sample().fold


def are_together(groups, folds):
    return len(set(zip(groups.tolist(), folds.tolist(), strict=True))) == len(groups.unique())


def assert_even(folds):
    assert folds.bincount().tolist() == [12] * 5
    assert sorted(folds[:5].tolist()) == [0, 1, 2, 3, 4]


def test_the_folds_are_even_and_depend_only_on_the_places_the_classes_and_the_seed():
    folds = folds_of(loader(X, Y))
    assert_even(folds)
    classifier = Model(mlp(20, 1), F.binary_cross_entropy_with_logits, ADAM)
    assert folds_of(loader(2 * X, Y, batch_size=25, shuffle=True), classifier).equal(folds)
    assert folds_of(DataLoader(Noisy(ITEMS), 20, shuffle=True)).equal(folds)
    assert folds_of(ready_made(X, Y, size=20)).equal(folds)
    other = folds_of(loader(X, Y), seed=1)
    assert_even(other)
    assert not are_together(folds, other)


def test_many_small_classes_are_not_spread_evenly():
    """That would leave every held-out row more of its class to learn from than a new row has."""
    labels = torch.arange(60) % 12
    folds = folds_of(loader(X, labels), Model(mlp(20, 12), F.cross_entropy, ADAM))
    assert folds.equal(folds_of(loader(X, X[:, :1])))


def test_groups_that_hold_both_classes_give_each_fold_a_positive():
    assert_even(folds_of(loader(X, Y), groups=torch.arange(60) % 20))


def test_a_large_group_is_not_joined_for_the_sake_of_a_class():
    groups = [0] * 30 + list(range(1, 31))
    data = loader(X, (torch.arange(60) < 30).float()[:, None])
    assert sorted(folds_of(data, groups=groups, folds=3).bincount().tolist()) == [15, 15, 30]


def test_a_tracker_takes_a_seed_but_no_list():
    first, second = (track([[(X, Y)]], seed=seed).out_of_sample((X, Y)).fold for seed in (0, 1))
    assert_even(first)
    assert not are_together(first, second)
    with pytest.raises(ValueError, match="as groups="):
        track([], folds=GIVEN)


def test_a_run_that_is_resumed_in_its_first_epoch_keeps_its_folds():
    def resumed(**arguments):
        estimator = GeneralizationEstimator(**arguments)
        trainer(estimator, epochs=2).fit(Stepper(), data, ckpt_path="early.ckpt")
        return estimator

    data = loader(X, Y, batch_size=30, shuffle=True)
    first = trainer(GeneralizationEstimator(folds=GIVEN), epochs=1, limit_train_batches=1)
    first.fit(Stepper(), data)
    first.save_checkpoint("early.ckpt")
    assert resumed(folds=GIVEN).out_of_sample().fold.tolist() == GIVEN
    with pytest.raises(UnsupportedSetupError, match="other folds than the earlier run"):
        resumed(folds=GIVEN[::-1])


# Groups


@pytest.mark.parametrize(
    "groups",
    [
        np.int64(2),
        lambda batch: batch[2].squeeze(),
        SITES.numpy(),
        [f"site {site}" for site in SITES.tolist()],
        [(int, float, torch.tensor)[row % 3](site) for row, site in enumerate(SITES.tolist())],
    ],
    ids=["position", "function", "labels", "names", "mixed"],
)
def test_groups_stay_in_one_fold(groups):
    folds = folds_of(loader(X, Y, SITES[:, None], batch_size=59, shuffle=True), groups=groups)
    assert are_together(SITES, folds)
    assert len(folds.unique()) == 5


@pytest.mark.sees_leak
def test_groups_expose_near_duplicates():
    x, y = regression(20, 20)[0], torch.randn(20, 1)
    data = loader(x.repeat(3, 1) + 0.01 * torch.randn(60, 20), y.repeat(3, 1))
    grouped, apart = (
        last(fit(Stepper(), data, epochs=20, groups=groups)) for groups in ([*range(20)] * 3, None)
    )
    assert grouped > 3 * apart


@pytest.mark.parametrize("groups", [2, lambda batch: batch[2]])
def test_labels_in_an_array_of_objects(groups):
    ids = np.array([1, "1", 2.0, 2, "c", "d"] * 10, dtype=object)
    batches = [(X[rows], Y[rows], ids[rows]) for rows in np.arange(60).reshape(-1, 20)]
    folds = folds_of(DataLoader(batches, None, collate_fn=tuple), groups=groups)
    assert folds[2] == folds[3]
    assert len(folds[:6].unique()) == 5


def test_a_function_that_spoils_its_batch_leaves_training_unchanged():
    def spoil(batch):
        batch[0].zero_()
        return batch.pop()

    data = loader(X, Y, SITES, batch_size=20)
    spoilt = follow(lambda: data, epochs=1, folds=5, groups=spoil)
    assert spoilt.history == run(data, groups=2).history


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": [1, 2]}, "2 labels for a data set of 60"),
        ({"groups": "id"}, "one of 0, 1"),
        ({"groups": [0, 1, math.nan] * 20}, "missing label"),
        ({"groups": [0, 1, None] * 20}, "missing label"),
        ({"groups": [object(), object()] * 30}, "labels of type object"),
        ({"groups": lambda batch: batch[5]}, "groups= function raised IndexError"),
        ({"groups": lambda batch: 3}, "1 labels for a batch of 60"),
        ({"groups": lambda batch: torch.arange(len(batch[0])) // 6}, "different labels"),
        ({"groups": lambda batch: torch.randint(9, (len(batch[0]),))}, "different labels"),
        ({"groups": [7] * 60}, "single group"),
        ({"folds": GIVEN[:7]}, "folds= has 7 labels for a data set of 60"),
        ({"folds": GIVEN, "groups": SITES}, "rows of one group in different folds"),
    ],
)
def test_labels_that_do_not_fit_are_refused(arguments, message):
    with pytest.raises(UnsupportedSetupError, match=message):
        run(loader(X, Y), **arguments)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0] * 56 + [1, 2, 3, 4], "13% of the rows"),
        ([0, 1] * 30, "50% of the rows, where even folds would give 80%"),
        (0, "every row a label of its own"),
    ],
)
def test_groups_that_defeat_their_purpose_bring_a_warning(groups, message):
    with pytest.warns(EstimateWarning, match=message):
        run(loader(X, Y), groups=groups)


def test_groups_that_share_a_row_become_one():
    x = X.clone()
    x[11] = x[10]
    folds = folds_of(loader(x, Y), groups=SITES)
    assert are_together(SITES.clamp(min=1), folds)


# Lists of labels


@pytest.mark.parametrize("level", ["whole", "middle", "training"])
def test_labels_for_any_level_of_nested_subsets(level):
    middle, used = ORDER[:50], ORDER[10:50]
    data = DataLoader(Subset(Subset(ITEMS, middle), range(10, 50)), 20)
    labels = {"whole": SITES, "middle": SITES[middle], "training": SITES[used]}[level]
    assert are_together(SITES[used], folds_of(data, groups=labels))


@pytest.mark.parametrize("level", ["whole", "subset", "sampled"])
def test_labels_under_a_sampler(level):
    part, chosen = ORDER[:50], list(range(49, 9, -1))
    data, used = (
        DataLoader(Subset(ITEMS, part), 40, sampler=SubsetRandomSampler(chosen)),
        part[chosen],
    )
    labels = {"whole": SITES, "subset": SITES[part], "sampled": SITES[used]}[level]
    assert are_together(SITES[used], run(data, groups=labels).out_of_sample(ITEMS[used]).fold)


def test_the_sampler_under_lightnings_wrapper_is_found():
    sampler = SubsetRandomSampler([3, 1])
    assert private.unwrapped(DistributedSamplerWrapper(sampler, num_replicas=2, rank=0)) is sampler


def test_a_count_that_fits_two_things_is_refused():
    with pytest.raises(UnsupportedSetupError, match="which differ"):
        run(DataLoader(Subset(Subset(ITEMS, ORDER), range(40)), 20), groups=SITES)


def test_a_subset_that_only_reorders_is_warned_of_and_both_remedies_work():
    subset = Subset(ITEMS, ORDER)
    with pytest.warns(EstimateWarning, match="order of the loader's Subset"):
        run(DataLoader(subset, 60), groups=SITES)
    assert are_together(
        SITES, folds_of(DataLoader(ITEMS, 60, sampler=ORDER.tolist()), groups=SITES)
    )
    wrapped = folds_of(DataLoader(ConcatDataset([subset]), 60), groups=SITES[ORDER])
    assert are_together(SITES[ORDER], wrapped)


def test_given_folds_come_from_a_config_may_have_gaps_and_are_matched_through_a_subset():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(GeneralizationEstimator, "estimator")
    config = parser.parse_string(f"estimator: {{folds: {[2 * k + 1 for k in GIVEN]}}}")
    data = DataLoader(Subset(ITEMS, ORDER[:40]), 20, shuffle=True)
    assert folds_of(data, folds=config.estimator.folds).equal(torch.tensor(GIVEN)[ORDER[:40]])


def test_copies_of_a_row_in_two_given_folds_are_held_out_together():
    x = X.clone()
    x[8] = x[7]
    with pytest.warns(EstimateWarning, match="1 of the 60 rows"):
        found = folds_of(loader(x, Y, shuffle=True), folds=GIVEN)
    assert found.tolist() == [*GIVEN[:8], GIVEN[7], *GIVEN[9:]]
