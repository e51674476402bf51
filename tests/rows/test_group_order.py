"""A list of groups for a ``Subset`` that is as long as the data set under it."""

import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Subset

from tests.black_box.steps import PAIRS, Stepper, squared
from tests.support import fit
from torch_gen_est import EstimateWarning

ROWS, GROUPS = PAIRS[:40], torch.arange(40) // 2
ORDER = torch.randperm(40, generator=torch.Generator().manual_seed(0)).tolist()


def folds(rows, groups, **options):
    estimator = fit(Stepper(squared), DataLoader(rows, 40, **options), epochs=1, groups=groups)
    return estimator.out_of_sample().fold


def test_a_subset_that_only_reorders_is_warned_of_and_both_remedies_work():
    subset = Subset(ROWS, ORDER)
    with pytest.warns(EstimateWarning, match="order of the loader's Subset") as caught:
        folds(subset, GROUPS)
    assert sum("Subset" in str(one.message) for one in caught) == 1
    by_sampler = folds(ROWS, GROUPS, sampler=ORDER)
    assert by_sampler[::2].equal(by_sampler[1::2])
    wrapped = folds(ConcatDataset([subset]), GROUPS[ORDER])[torch.tensor(ORDER).argsort()]
    assert wrapped[::2].equal(wrapped[1::2])


def test_an_order_that_gives_the_same_groups_is_not_warned_of():
    folds(Subset(ROWS, range(39, -1, -1)), GROUPS)


def test_a_list_of_folds_is_warned_of_too():
    with pytest.warns(EstimateWarning, match="labels of folds= are taken to be in the order"):
        fit(Stepper(squared), DataLoader(Subset(ROWS, ORDER), 40), epochs=1, folds=GROUPS % 2)
