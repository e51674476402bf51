"""Copies of a row are held out together. Rows that are identical by chance are not."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import WeightedRandomSampler

from tests.rows.kinds import FAST, Stepper, last, ready_made, track
from tests.support import fit, loader, mlp, regression
from torch_gen_est import EstimateWarning
from torch_gen_est.rows.repeats import are_by_chance

WAYS = ["data set", "list of batches", "Tracker"]


def survey(rows, seed=0):
    """Two questions with four answers, one-hot. Each pair of answers has its own rate of yes."""
    generator = torch.Generator().manual_seed(seed)
    answers = torch.randint(4, (rows, 2), generator=generator)
    rate = 0.2 + 0.6 * (answers.sum(1, keepdim=True) % 2)
    return F.one_hot(answers).flatten(1).float(), torch.bernoulli(rate, generator=generator)


def errors(way, x, y, net, epochs):
    """Return the last estimate and each row's fold."""
    data = loader(x, y, batch_size=len(x) // 4, shuffle=True)
    if way == "Tracker":
        tracker = track([data] * epochs, net)
        return tracker.estimate()["est_test_error"], tracker.out_of_sample((x, y)).fold
    if way == "list of batches":
        data = ready_made(x, y, size=len(x) // 4)
    estimator = fit(Stepper(net=net), data, epochs=epochs)
    return last(estimator), estimator.out_of_sample().fold


@pytest.mark.parametrize("way", WAYS)
def test_rows_that_are_identical_by_chance_are_separate(way):
    """A copy that lacked all rows of one kind would know only their opposites, and err by 0.5."""
    estimate, _ = errors(way, *survey(400), mlp(8, 32, 1), epochs=12)
    assert estimate == pytest.approx(0.2 * 0.8, rel=0.2)


@pytest.mark.sees_leak
@pytest.mark.parametrize("way", WAYS)
def test_oversampled_copies_share_a_fold_and_count_as_often_as_they_come(way):
    x, y = torch.randn(40, 60), torch.randn(40, 1)
    rows = torch.cat([torch.arange(40), torch.arange(10).repeat(4)])
    estimate, folds = errors(way, x[rows], y[rows], mlp(60, 1), epochs=8)
    assert folds.equal(folds[rows])
    assert estimate > 0.8 * y[rows].var()


def test_each_copy_of_a_row_counts():
    x, y = (torch.cat([part, part[:5]]) for part in regression(15, 20))
    for data in (loader(x, y, batch_size=8), ready_made(x, y, size=8)):
        estimator = fit(Stepper(), data, epochs=1)
        assert last(estimator) == pytest.approx(estimator.out_of_sample().loss.mean())


def test_chance_is_told_from_copying():
    x, y = survey(300)
    assert are_by_chance([x, y])
    assert are_by_chance([(x - x.mean(0)) / x.std(0), y])
    gaps = torch.randn(50, 6).masked_fill(torch.rand(50, 6) < 0.1, torch.nan)
    for table in (gaps, (torch.rand(50, 300) < 0.05).float(), torch.randint(5, (50, 10))):
        assert not are_by_chance([torch.cat([table, table[:10], table[:10]])])


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(size=st.integers(2, 30), seed=st.integers(0, 99))
def test_a_tracker_has_all_rows_after_one_epoch_however_late_chance_shows(size, seed):
    """A row that came later would bring a warning."""
    torch.manual_seed(seed)
    data = loader(*survey(60, seed), batch_size=size, shuffle=True)
    track([data] * 2, mlp(8, 1), folds=2, optimizer=lambda weights: FAST(weights, lr=0.0))


def balanced():
    x, y = regression(100, 20)[0], (torch.arange(100) < 10).float()[:, None]
    sampler = WeightedRandomSampler(1 + 8 * y[:, 0], 100)
    return x, y, loader(x, y, batch_size=25, sampler=sampler)


def test_a_class_balancing_sampler_has_every_row_scored_once_from_the_start():
    x, y, data = balanced()
    model = Stepper()
    estimator = fit(model, data, epochs=1)
    rows = estimator.out_of_sample()
    assert last(estimator) == pytest.approx(rows.loss.mean())
    assert last(estimator, "est_train_error") == pytest.approx(F.mse_loss(model.net(x), y).item())
    assert rows.fold[:10].bincount().tolist() == [2] * 5


def test_a_tracker_counts_the_rows_of_such_a_sampler_once():
    data = balanced()[2]
    epochs = [list(data) for _ in range(3)]
    with pytest.warns(EstimateWarning, match="new rows"):
        tracker = track(epochs)
    drawn = torch.cat([torch.cat(batch, 1) for epoch in epochs for batch in epoch]).unique(dim=0)
    losses = tracker.out_of_sample(drawn.split(20, 1)).loss
    assert tracker.estimate()["est_test_error"] == pytest.approx(losses.mean())
