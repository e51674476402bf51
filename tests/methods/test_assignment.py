"""Classes are spread over the folds, and a list of labels is matched to the rows it is for."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset

from tests.support import Model, fit, loader, mlp, regression
from torch_gen_est import UnsupportedSetupError
from torch_gen_est.folds.assignment import Assignment, label_field

X, Y = regression(60, 4)
SITES = torch.arange(60) % 10
ORDER = torch.randperm(60, generator=torch.Generator().manual_seed(0))


def focal(logits, y):
    losses = F.binary_cross_entropy_with_logits(logits, y, reduction="none")
    return ((1 - (-losses).exp()) * losses).mean()


def folds_of(data, loss=F.mse_loss, outputs=1, **arguments):
    model = Model(mlp(4, outputs), loss)
    return fit(model, data, "folds", epochs=1, **arguments).out_of_sample().fold


@pytest.mark.parametrize("loss", [F.binary_cross_entropy_with_logits, focal])
def test_groups_that_hold_both_classes_give_each_fold_a_positive(loss):
    y = (torch.arange(60) < 5).float()[:, None]
    folds = folds_of(loader(X, y), loss, groups=torch.arange(60) % 20)
    assert sorted(folds[:5].tolist()) == [0, 1, 2, 3, 4]
    assert folds.bincount().tolist() == [12] * 5


@pytest.mark.parametrize("loss", [F.binary_cross_entropy_with_logits, focal])
def test_each_of_several_labels_reaches_every_fold(loss):
    y = torch.zeros(60, 3)
    y[:5, 0] = y[4:9, 1] = y[20:25, 2] = 1
    folds = folds_of(loader(X, y, batch_size=20), loss, outputs=3)
    assert [len(folds[column > 0].unique()) for column in y.T] == [5, 5, 5]
    assert folds.bincount().max() <= 13


def test_a_large_group_is_not_joined_for_the_sake_of_a_class():
    assignment = Assignment(3)
    assignment.extend([0] * 12 + list(range(1, 13)), [(0,)] * 12 + [(1,)] * 12)
    assert torch.tensor(assignment.rows).bincount().tolist() == [12, 6, 6]


def test_a_resumed_assignment_keeps_its_folds_and_goes_on_alike():
    groups, classes = (ORDER // 2).tolist(), [(row % 3,) for row in range(60)]
    whole, resumed = Assignment(4), Assignment(4)
    for start in (0, 10, 20):
        whole.extend(groups[start : start + 10], classes[start : start + 10])
    resumed.extend(groups[:30], classes[:30], whole.rows)
    for assignment in (whole, resumed):
        assignment.extend(groups[30:], classes[30:])
    assert resumed.rows == whole.rows


def test_the_label_field_is_found_by_name_or_place():
    for batch in ((X, Y, SITES), {"Label": Y, "x": X, "site": SITES}, {"a": X, "b": Y}):
        assert label_field(batch, 60) is Y
    assert label_field({"a": X, "b": Y, "c": SITES}, 60) is None


@pytest.mark.parametrize("level", ["whole", "middle", "training"])
def test_labels_for_any_level_of_nested_subsets(level):
    middle, used = ORDER[:50], ORDER[10:50]
    data = Subset(Subset(TensorDataset(X, Y), middle), range(10, 50))
    labels = {"whole": SITES, "middle": SITES[middle], "training": SITES[used]}[level]
    folds = folds_of(DataLoader(data, 20), groups=labels)
    assert folds.equal(folds_of(loader(X[used], Y[used], batch_size=20), groups=SITES[used]))


@pytest.mark.parametrize("level", ["whole", "subset", "sampled"])
def test_labels_under_a_sampler(level):
    part, chosen = ORDER[:50], list(range(49, 9, -1))
    data = DataLoader(Subset(TensorDataset(X, Y), part), 40, sampler=SubsetRandomSampler(chosen))
    labels = {"whole": SITES, "subset": SITES[part], "sampled": SITES[part][chosen]}[level]
    estimator = fit(Model(mlp(4, 1)), data, epochs=1, groups=labels)
    folds = estimator.out_of_sample([X[part][chosen], Y[part][chosen]]).fold
    assert len(set(zip(SITES[part][chosen].tolist(), folds.tolist(), strict=True))) == 10


def test_a_count_that_fits_nothing_or_two_things_is_refused():
    data = DataLoader(Subset(Subset(TensorDataset(X, Y), ORDER), range(40)), 20)
    with pytest.raises(UnsupportedSetupError, match="or 60 labels, for the data set under"):
        folds_of(data, groups=SITES[:7])
    with pytest.raises(UnsupportedSetupError, match="which differ"):
        folds_of(data, groups=SITES)
