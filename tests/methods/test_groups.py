"""``groups=`` keeps related rows in one fold, or says why it cannot."""

import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import ADAM, Model, curve, fit, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, UnsupportedSetupError


@pytest.mark.parametrize("form", ["position", "numpy", "function", "labels", "names", "mixed"])
def test_groups_stay_in_one_fold(form):
    x, y = regression(48, 10)
    patient = torch.randint(9, (48,))
    groups = {
        "position": 2,
        "numpy": np.int64(2),
        "function": lambda batch: batch[2],
        "labels": patient.numpy(),
        "names": [f"patient {index}" for index in patient.tolist()],
        "mixed": [(int, float, torch.tensor)[row % 3](p) for row, p in enumerate(patient.tolist())],
    }[form]
    data = loader(x, y, patient, batch_size=10, shuffle=True)
    folds = fit(Model(mlp(10, 4, 1)), data, groups=groups).out_of_sample().fold
    assert all(len(folds[patient == index].unique()) == 1 for index in patient.unique())
    assert len(folds.unique()) == 5


@pytest.mark.sees_leak
def test_groups_expose_near_duplicates():
    x, y = regression(30, 40)
    x, y = x.repeat(3, 1) + 0.01 * torch.randn(90, 40), y.repeat(3, 1)

    def final(**arguments):
        return curve(
            fit(Model(mlp(40, 16, 1), optimizer=ADAM), loader(x, y), epochs=40, **arguments)
        )

    assert final(groups=list(range(30)) * 3)[-1] > 3 * final()[-1]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([1, 2], "2 labels for a data set of 60"),
        ("id", "one of 0, 1"),
        ([0, 1, math.nan] * 20, r"missing label \(nan\)"),
        ([0, 1, None] * 20, r"missing label \(None\)"),
        ([object(), object()] * 30, "labels of type object"),
        (lambda batch: batch[5], "groups= function raised IndexError"),
        (lambda batch: 3, "1 labels for a batch of 60"),
        (lambda batch: torch.arange(len(batch[0])) // 6, "different labels in different batches"),
        (lambda batch: torch.randint(9, (len(batch[0]),)), "different labels in different"),
    ],
)
def test_wrong_groups_are_refused(groups, message):
    with pytest.raises(UnsupportedSetupError, match=message):
        fit(Model(), loader(*regression()), groups=groups)


def test_one_label_for_a_whole_batch_is_refused_with_its_remedy():
    x, y = regression()
    patients = [(x[index::6], y[index::6], index) for index in range(6)]
    with pytest.raises(UnsupportedSetupError, match="repeat it for each row"):
        fit(Model(), DataLoader(patients, None), groups=lambda batch: [batch[2]] * len(batch[0]))


def with_ids(ids, batch_size=20):
    x, y = regression()
    ids = np.array(ids, dtype=object)
    batches = [(x[rows], y[rows], ids[rows]) for rows in np.arange(60).reshape(-1, batch_size)]
    return DataLoader(batches, None, collate_fn=lambda batch: batch)


@pytest.mark.parametrize("groups", [2, lambda batch: batch[2]])
def test_labels_in_an_array_of_objects(groups):
    ids = [1, "1", 2.0, 2, "c", "d"] * 10
    folds = fit(Model(), with_ids(ids), groups=groups).out_of_sample().fold
    assert folds[2] == folds[3]
    assert len(folds[:6].unique()) == 5
    with pytest.raises(UnsupportedSetupError, match="missing label"):
        fit(Model(), with_ids([*ids[1:], math.nan]), groups=groups)


def test_a_function_may_squeeze_a_last_batch_of_one_row():
    data = loader(*regression(61), torch.arange(61)[:, None] % 10, batch_size=20)
    squeezed = fit(Model(), data, groups=lambda batch: batch[2].squeeze())
    assert squeezed.history == fit(Model(), data, groups=lambda batch: batch[2][:, 0]).history


def test_a_short_run_is_not_told_that_its_groups_are_single_rows():
    data = loader(*regression(), torch.arange(60) % 30, batch_size=10)
    estimator = fit(Model(), data, groups=2, options={"limit_train_batches": 1})
    assert estimator.out_of_sample().fold[:10].bincount().tolist() == [2] * 5


def test_a_function_that_spoils_its_batch_leaves_training_unchanged():
    def spoil(batch):
        batch[0].zero_()
        return batch.pop()

    data = loader(*regression(), torch.arange(60) % 10, batch_size=20)
    plain, followed = Model(), Model()
    trainer().fit(plain, data)
    estimator = fit(followed, data, groups=spoil)
    torch.testing.assert_close(followed.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert estimator.history == fit(Model(), data, groups=2).history


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0] * 56 + [1, 2, 3, 4], "5 so far. On average .* 13% of the rows"),
        ([0, 1] * 30, "50% of the rows, where even folds would give 80%"),
        (0, "every row a label of its own"),
    ],
)
def test_groups_that_defeat_their_purpose_bring_a_warning(groups, message):
    with pytest.warns(EstimateWarning, match=message):
        fit(Model(), loader(*regression()), groups=groups)


def test_two_groups_suit_two_folds():
    estimator = fit(Model(), loader(*regression()), groups=[0] * 35 + [1] * 25, folds=2)
    assert estimator.out_of_sample().fold.tolist() == [0] * 35 + [1] * 25


def test_a_single_group_is_noticed_in_one_epoch_that_drops_rows():
    data = loader(*regression(), batch_size=25, drop_last=True)
    with pytest.warns(EstimateWarning, match="trains on 0% of the rows"):
        fit(Model(), data, epochs=1, groups=[7] * 60)


def test_groups_that_share_a_row_are_named_as_the_cause():
    x, y = regression()
    x[::10], y[::10] = 0, 0
    cause = "6 labels, but groups that share a row count as one"
    with (
        pytest.warns(EstimateWarning, match=cause),
        pytest.raises(UnsupportedSetupError, match=f"single group .{cause}"),
    ):
        fit(Model(), loader(x, y), groups=torch.arange(60) // 10)
