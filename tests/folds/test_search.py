"""Each candidate of ``search=`` is what a separate fit with its settings would be."""

import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR
from torch.testing import assert_close
from torchmetrics.classification import MulticlassAccuracy

from tests.support import (
    Model,
    classification,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import Ensemble, GeneralizationEstimator, Tracker, UnsupportedSetupError

X, Y = regression(60, 8)
ROWS = loader(X, Y, batch_size=25)
GRID = {"lr": [0.001, 0.03], "weight_decay": [0, 0.1]}


def model(lr=0.001, weight_decay=0, kind=torch.optim.Adam, cycles=False):
    scheduler = partial(OneCycleLR, max_lr=lr, total_steps=18) if cycles else None
    optimizer = partial(kind, lr=lr, weight_decay=weight_decay)
    return Model(mlp(8, 16, 1), optimizer=optimizer, scheduler=scheduler)


@pytest.mark.parametrize("path", ["stacked", "looped"])
@pytest.mark.parametrize("how", [{}, {"cycles": True}, {"kind": torch.optim.SGD}])
def test_each_candidate_is_a_separate_fit_and_training_is_unchanged(how, path, looped, said):
    searched, plain = model(**how), model(**how)
    run = partial(fit, searched, ROWS, epochs=6, search=GRID)
    estimator = looped(run) if path == "looped" else run()
    assert ("times as long" in said[-1]) == (path == "looped")
    trainer(epochs=6).fit(plain, ROWS)
    assert_close(searched.state_dict(), plain.state_dict(), rtol=0, atol=0)

    table = estimator.candidates()
    separate = [fit(model(**own.settings, **how), ROWS, "folds", 6) for own in table.values()]
    assert len(table) == 4
    for own, alone in zip(table.values(), separate, strict=True):
        assert own.error == pytest.approx(curve(alone).min().item(), rel=1e-4)
        assert own.best_step == alone.best_step
    lowest = torch.stack([curve(alone) for alone in separate]).amin(0)
    assert distance(curve(estimator, "est_search_test_error"), lowest) < 1e-4
    assert distance(curve(estimator), curve(fit(model(**how), ROWS, "folds", 6))) < 1e-5


def test_the_results_are_the_winners():
    def run(module, **arguments):
        estimator = GeneralizationEstimator(restore_best=True, ensemble=True, **arguments)
        fitting = trainer(estimator, epochs=6)
        fitting.fit(module, ROWS)
        return estimator, module, fitting

    estimator, searched, fitting = run(model(), search=GRID)
    fitting.save_checkpoint("fit.ckpt")
    name, winner = next(iter(estimator.candidates().items()))
    assert winner.settings["lr"] == 0.03
    alone, expected, _ = run(model(**winner.settings))
    assert_close(searched.state_dict(), expected.state_dict())
    assert_close(estimator.out_of_sample().prediction, alone.out_of_sample().prediction)
    for key, figure in alone.summary().items():
        assert estimator.summary()[key] == pytest.approx(figure, rel=1e-4)
    assert f"The best of 4 candidates has {name}" in str(estimator.summary())
    loaded = Ensemble.from_checkpoint(model(), torch.load("fit.ckpt"))
    for ensemble in (estimator.ensemble(), loaded):
        assert_close(ensemble.predict_interval(X), alone.ensemble().predict_interval(X))
    assert any(name in line.get_label() for line in estimator.plot().lines)

    again = fit(searched, ROWS, epochs=1, search=GRID, ensemble=True)
    assert curve(again)[-1] == pytest.approx(winner.error, rel=0.1)


def test_a_resumed_search_is_the_unbroken_one():
    def run(epochs, path=None, search=GRID):
        estimator, module = GeneralizationEstimator(search=search), model(cycles=True)
        fitting = trainer(estimator, epochs=epochs)
        fitting.fit(module, ROWS, ckpt_path=path)
        fitting.save_checkpoint(f"{epochs}.ckpt")
        return estimator.candidates()

    run(3)
    resumed, unbroken = run(6, "3.ckpt"), run(6)
    assert list(resumed) == list(unbroken)
    for name, own in unbroken.items():
        assert resumed[name][:5] == pytest.approx(own[:5], abs=1e-5)
    with pytest.raises(UnsupportedSetupError, match="search="):
        run(6, "3.ckpt", {"lr": [0.1]})


@pytest.mark.parametrize("loss", [F.mse_loss, F.binary_cross_entropy])
def test_a_candidate_that_diverges_comes_last_and_spoils_no_other(loss):
    def run(*rates):
        net = mlp(8, 8, 8, 1, activation=nn.ReLU).append(nn.Sigmoid())
        module = Model(net, loss, partial(torch.optim.SGD, lr=0.1, weight_decay=0.01))
        rows = loader(X, (Y > 0).float(), batch_size=10)
        return fit(module, rows, search={"lr": rates}).candidates()

    *others, diverged = run(1e30, 0.3).values()
    assert math.isnan(diverged.error)
    assert diverged.settings == {"lr": 1e30}
    assert [own.error for own in others] == pytest.approx([own.error for own in run(0.3).values()])


def test_a_metric_chooses_and_early_stopping_may_watch_the_search():
    rows = loader(*classification(90, 8), batch_size=30)
    arguments = {"metrics": {"acc": MulticlassAccuracy(3)}, "monitor": "est_test_acc"}

    def classifier(lr):
        return Model(mlp(8, 16, 3), F.cross_entropy, partial(torch.optim.Adam, lr=lr))

    rates = [0.001, 0.02, 0.5]
    found = fit(classifier(0.001), rows, search=[{"lr": lr} for lr in rates], **arguments)
    best = {lr: curve(fit(classifier(lr), rows, **arguments), "est_test_acc").max() for lr in rates}
    order = [own.settings["lr"] for own in found.candidates().values()]
    assert order == sorted(rates, key=best.get, reverse=True)

    estimator = GeneralizationEstimator(search={"lr": [0.1]})
    stopping = EarlyStopping("est_search_test_error", patience=2)
    trainer(estimator, stopping, epochs=50).fit(classifier(1e-5), rows)
    assert estimator.history["step"][-1] == estimator.best_step + 2 * 3


def test_groups_keep_their_proportions_in_a_tracker():
    def run(lr, decay, **arguments):
        net = mlp(8, 16, 1)
        groups = [{"params": net[0].parameters(), "lr": lr / 10, "weight_decay": 0}]
        optimizer = torch.optim.AdamW(
            [*groups, {"params": net[2].parameters()}], lr, weight_decay=decay
        )
        tracker = Tracker(net, optimizer, step, restore_best=True, **arguments)
        for _ in range(4):
            for batch in ROWS:
                with tracker.batch(batch):
                    optimizer.zero_grad()
                    step(net, batch).backward()
                    optimizer.step()
            tracker.end_epoch()
        tracker.restore_best()
        return tracker, net.state_dict()

    def step(net, batch):
        return F.mse_loss(net(batch[0]), batch[1])

    tracker, weights = run(1e-4, 0.1, search=[{"lr": 0.02, "weight_decay": 1.0}])
    assert list(tracker.candidates()) == [
        "lr=0.02, weight_decay=1.0",
        "lr=0.0001, weight_decay=0.1",
    ]
    assert_close(weights, run(0.02, 1.0)[1])


def test_refusals():
    with pytest.raises(UnsupportedSetupError, match="'momentum', which Adam has no option"):
        fit(model(), ROWS, search={"momentum": [0.9]})
    with pytest.raises(UnsupportedSetupError, match="fewer folds or candidates"):
        fit(model(), ROWS, search=GRID, max_memory="40kB")
    for search in ({"lr": 0.1}, {"lr": []}, {}, [0.1], {"lr": [-1]}, {"lr": ["1e-3"]}):
        with pytest.raises((TypeError, ValueError), match="search"):
            GeneralizationEstimator(search=search)
    with pytest.raises(ValueError, match="metrics="):
        GeneralizationEstimator(search=GRID, validate=True, monitor="val_loss")
    with pytest.raises(RuntimeError, match="search="):
        fit(model(), ROWS).candidates()
