"""The other features in the black box, and what those that need more tell the user."""

from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader, default_collate
from torchmetrics import MeanSquaredError

from tests.black_box.steps import (
    FEW,
    PAIRS,
    STEP,
    WIDTH,
    Stepper,
    cross_validated,
    last,
    log_cosh,
    mean_loss,
    retrained,
    run,
    squared,
    whole,
)
from tests.black_box.test_augmentation import Noisy
from tests.black_box.test_batches import UNEVEN, concatenate, on_graphs, on_nodes
from tests.black_box.test_losses import masked, missing, root
from tests.support import ADAM, curve, distance, fit, mlp, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, Tracker, UnsupportedSetupError

# These rows are for tests that compare two runs, which need no model that overfits.
NARROW = [(x[:4], y) for x, y in FEW]
NARROW_NET = mlp(4, 8, 1)
KINDS = {
    "tensors": (log_cosh, NARROW, default_collate),
    "graphs": (on_nodes, [(x[:, :4], y) for x, y in UNEVEN[:40]], concatenate),
    "augmented": (log_cosh, Noisy(NARROW), default_collate),
}


@pytest.mark.parametrize("kind", KINDS)
def test_resuming(kind):
    step, rows, collate = KINDS[kind]
    data = DataLoader(rows, 16, collate_fn=collate)
    make = partial(Stepper, step, NARROW_NET)
    if kind == "augmented":  # Whether noise is drawn in the same order shows only on wide rows.
        data, make = DataLoader(Noisy(FEW), 16), partial(Stepper, step)
    straight, resumed = fit(make(), data, epochs=3, folds=3), GeneralizationEstimator(folds=3)
    first = trainer(GeneralizationEstimator(folds=3), epochs=2)
    first.fit(make(), data)
    first.save_checkpoint("half.ckpt")
    trainer(resumed, epochs=3).fit(make(), data, ckpt_path="half.ckpt")
    assert distance(curve(resumed), curve(straight)) < 1e-5
    assert resumed.out_of_sample().fold.equal(straight.out_of_sample().fold)


@pytest.mark.parametrize("kind", KINDS)
def test_groups_as_a_list(kind):
    step, rows, collate = KINDS[kind]
    data = DataLoader(rows, 16, shuffle=True, collate_fn=collate)
    model = Stepper(step, NARROW_NET)
    folds = fit(model, data, epochs=1, groups=torch.arange(40) // 4).out_of_sample().fold
    assert folds.view(10, 4).equal(folds[::4, None].expand(10, 4))
    assert len(folds.unique()) == 5


@pytest.mark.parametrize("groups", [2, lambda batch: batch[2]])
def test_groups_in_an_augmented_batch(groups):
    rows = Noisy([(*pair, index // 4) for index, pair in enumerate(FEW)])
    data = DataLoader(rows, 16, shuffle=True)
    folds = fit(Stepper(log_cosh), data, epochs=1, groups=groups).out_of_sample().fold
    assert folds.view(10, 4).equal(folds[::4, None].expand(10, 4))
    assert len(folds.unique()) == 5


def test_groups_in_an_attribute_of_the_batch():
    class Batch:
        def __init__(self, items):
            *self.pair, self.site = default_collate(items)
            self.lock = lambda: None  # Such a batch cannot be hashed.

    rows = [(*pair, index // 4) for index, pair in enumerate(FEW)]
    model = Stepper(lambda model, batch: squared(model, batch.pair))
    folds = fit(model, whole(rows, collate_fn=Batch), epochs=1, groups="site").out_of_sample().fold
    assert folds.view(10, 4).equal(folds[::4, None].expand(10, 4))
    assert len(folds.unique()) == 5


@pytest.mark.sees_leak
def test_each_rows_loss_at_the_best_step():
    make = partial(Stepper, log_cosh, mlp(WIDTH, 32, 1), partial(torch.optim.Adam, lr=0.1))
    model, estimator = run(make, whole(), 12, restore_best=True)
    best, found = estimator.best_step, estimator.out_of_sample()
    own = estimator.history["est_train_error"][best - 1]
    assert mean_loss(model, log_cosh, FEW) == pytest.approx(own, rel=1e-4)
    for fold, (copy, (x, y)) in enumerate(retrained(make, found.fold, best)):
        by_hand = (copy(x)[:, 0] - y).cosh().log().detach()
        torch.testing.assert_close(found.loss[found.fold == fold], by_hand, rtol=1e-3, atol=1e-5)
    assert best < 12


def test_the_standard_error_is_near_that_of_the_rows():
    estimator = fit(Stepper(log_cosh), DataLoader(PAIRS[:400], 10), epochs=1)
    of_rows = estimator.out_of_sample().loss.std().item() / 20
    assert last(estimator, "est_test_error_se") == pytest.approx(of_rows, rel=0.3)


def track(step, data):
    model = mlp(WIDTH, 8, 1)
    optimizer = ADAM(model.parameters())
    tracker = Tracker(model, optimizer, step)
    for _ in range(4):
        for batch in data:
            with tracker.batch(batch):
                optimizer.zero_grad()
                step(model, batch).backward()
                optimizer.step()
        tracker.end_epoch()
    return tracker


def test_the_tracker_agrees_with_the_callback():
    data = DataLoader(FEW, 16)
    tracker = track(log_cosh, data)
    estimator = fit(Stepper(log_cosh), data, folds=tracker.out_of_sample(default_collate(FEW)).fold)
    assert STEP in tracker.description
    assert tracker.estimate()["est_test_error"] == pytest.approx(last(estimator), rel=1e-5)
    losses = tracker.out_of_sample(default_collate(FEW)).loss
    torch.testing.assert_close(losses, estimator.out_of_sample().loss)


def test_the_tracker_cannot_know_graphs_and_names_what_can():
    with pytest.raises(UnsupportedSetupError, match="GeneralizationEstimator one DataLoader"):
        track(on_graphs, DataLoader(UNEVEN[:40], 16, collate_fn=concatenate))


def error(p, y):
    return (p - y) ** 2


@pytest.mark.parametrize("step", [log_cosh, root])
@pytest.mark.sees_leak
def test_the_remedy_for_metrics_and_predictions(step):
    remedy = r"loss=.*lambda p, y: \(p - y\) \*\* 2"
    with pytest.raises(UnsupportedSetupError, match=remedy):
        fit(Stepper(step), whole(), metrics=MeanSquaredError())
    with pytest.raises(RuntimeError, match=remedy):
        _ = fit(Stepper(step), whole(), epochs=1).out_of_sample().prediction
    with pytest.warns(EstimateWarning, match="not the loss that the training step minimises"):
        model, estimator = run(
            partial(Stepper, step), whole(), loss=error, metrics=MeanSquaredError()
        )
    assert last(estimator, "est_train_error") == pytest.approx(mean_loss(model, squared, FEW))
    found = estimator.out_of_sample()
    by_hand = error(found.prediction.flatten(), default_collate(FEW)[1]).mean().item()
    assert last(estimator, "est_test_mean_squared_error") == pytest.approx(by_hand)
    assert by_hand == pytest.approx(
        cross_validated(partial(Stepper, step), squared, estimator), rel=1e-4
    )


def test_that_loss_is_said_not_to_know_a_mask():
    with pytest.warns(EstimateWarning, match="counts them all.*validate=True"):
        fit(Stepper(masked), whole(missing(0.3)[:40]), epochs=1, loss=error)


def test_where_that_loss_cannot_serve_the_other_remedy_is_named():
    class Validating(Stepper):
        def validation_step(self, batch, batch_idx):
            self.log("val_error", on_nodes(self, batch), batch_size=len(batch.y))

    data = whole(UNEVEN[:40], collate_fn=concatenate)
    for given in ({}, {"loss": error}):
        with pytest.raises(
            UnsupportedSetupError, match=r"validation_step,? and pass validate=True"
        ):
            fit(Validating(on_nodes), data, metrics=MeanSquaredError(), **given)
    estimator = fit(Validating(on_nodes), data, epochs=1, validate=True)
    assert last(estimator, "est_val_error") == pytest.approx(last(estimator), rel=1e-4)
