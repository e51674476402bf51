"""``monitor=`` and ``mode=`` choose the best step, and all results follow it."""

import pickle
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torchmetrics.classification import MulticlassAccuracy, MulticlassF1Score

from tests.support import ADAM, Model, classification, curve, fit, loader, mlp, trainer
from torch_gen_est import (
    Ensemble,
    EstimateWarning,
    GeneralizationEstimator,
    Tracker,
    UnsupportedSetupError,
)

X, Y = classification(40, 12)
ROWS = loader(X, Y)


class Classifier(Model):
    def __init__(self):
        super().__init__(mlp(12, 16, 3), F.cross_entropy, lambda p: torch.optim.Adam(p, 0.05))

    def validation_step(self, batch, batch_idx):
        self.log("val_hits", (self(batch[0]).argmax(1) == batch[1]).float().mean())

    def test_step(self, batch, batch_idx):
        pass


class Remembers(L.Callback):
    def __init__(self):
        self.outputs = {}

    def on_train_epoch_end(self, trainer, module):
        self.outputs[trainer.global_step] = module(X).detach()


def f1():
    return {"f1": MulticlassF1Score(3)}


@pytest.mark.parametrize(
    ("key", "arguments"),
    [("est_test_f1", {}), ("val_hits", {"validate": True, "mode": "max"})],
)
def test_every_result_is_of_the_step_with_the_highest_value(key, arguments):
    model, seen = Classifier(), Remembers()
    estimator = GeneralizationEstimator(
        monitor=key, metrics=f1(), restore_best=True, ensemble=True, **arguments
    )
    trainer(estimator, seen, epochs=25).fit(model, ROWS)
    key = "est_" + key.removeprefix("est_")
    place = int(curve(estimator, key).argmax())
    assert place not in (int(curve(estimator).argmin()), 24)
    assert estimator.best_step == place + 1
    assert torch.equal(model(X), seen.outputs[place + 1])

    rows, members = estimator.out_of_sample(), estimator.ensemble().members
    assert rows.loss.mean() == pytest.approx(curve(estimator)[place])
    by_members = torch.stack([member(X) for member in members[1:]])[rows.fold, torch.arange(40)]
    assert torch.allclose(by_members, rows.prediction, atol=1e-4)
    assert estimator.summary()["test_f1"].value == estimator.history["est_test_f1"][place]

    left, right = estimator.plot().figure.axes
    assert left.lines[-1].get_xdata()[0] == place + 1
    assert list(right.lines[0].get_ydata()) == estimator.history[key]
    assert pickle.loads(pickle.dumps(estimator)).best_step == place + 1


def test_a_tracker_follows_its_monitor_and_mode():
    net = mlp(12, 16, 3)
    optimizer, values = ADAM(net.parameters()), []

    def step(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1])

    tracker = Tracker(net, optimizer, step, monitor="est_train_error", mode="max")
    for _ in range(3):
        with tracker.batch((X, Y)):
            optimizer.zero_grad()
            step(net, (X, Y)).backward()
            optimizer.step()
        values.append(tracker.end_epoch()["est_train_error"])
    assert values[0] > values[2]
    assert tracker.best_step == 1


def test_a_loss_that_changes_does_not_disturb_a_monitored_metric():
    class Scheduled(Classifier):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx).sqrt() * (1 + self.current_epoch)

    estimator = fit(Scheduled(), ROWS, epochs=6, validate=True, monitor="est_val_hits", mode="min")
    assert estimator.best_step == int(curve(estimator, "est_val_hits").argmin()) + 1 < 5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"monitor": "val_loss"}, "validate=True"),
        ({"monitor": "est_test_f1"}, "pass it in metrics="),
        ({"monitor": "est_test_error", "prefix": "cv/"}, "cv/test_error"),
        ({"mode": "max"}, "Name a key"),
        ({"mode": "best"}, "mode must be one of"),
    ],
)
def test_a_key_that_cannot_be_logged_is_refused_at_once(arguments, words):
    with pytest.raises(ValueError, match=words):
        GeneralizationEstimator(**arguments)


def test_a_key_that_is_not_logged_is_refused_in_the_first_epoch_with_those_that_are():
    by_class = {"hits": MulticlassAccuracy(3, average=None)}
    with pytest.raises(UnsupportedSetupError, match="est_test_hits_2"):
        fit(Classifier(), ROWS, epochs=1, metrics=by_class, monitor="est_test_hits")


def test_early_stopping_on_another_criterion_is_warned_of_unless_that_is_meant():
    def run(mode, **arguments):
        estimator = GeneralizationEstimator(metrics=f1(), **arguments)
        stopper = EarlyStopping("est_test_f1", mode=mode)
        trainer(estimator, stopper, epochs=1).fit(Classifier(), ROWS)

    with pytest.warns(EstimateWarning, match='monitor="est_test_f1"'):
        run("max")
    with pytest.warns(EstimateWarning, match="lowest est_test_f1, but .* highest est_test_f1"):
        run("min", monitor="est_test_f1")
    run("max", monitor="est_test_f1")
    run("max", monitor="est_test_error")


def test_a_missing_mode_is_noticed_if_the_key_rises_as_the_error_falls():
    def run(**arguments):
        model = Classifier()
        model.make_optimizer = ADAM
        fit(model, loader(*classification(200, 12)), epochs=8, validate=True, **arguments)

    with pytest.warns(EstimateWarning, match='lowest est_val_hits.*mode="max"'):
        run(monitor="est_val_hits")
    run(monitor="est_val_hits", mode="min")


@pytest.mark.parametrize(
    ("ours", "theirs", "kind"),
    [("est_val_hits", "val_hits", EarlyStopping), ("val_hits", "est_val_hits", ModelCheckpoint)],
)
def test_a_missing_mode_is_that_of_a_callback_on_the_same_key(ours, theirs, kind):
    estimator = GeneralizationEstimator(validate=True, monitor=ours)
    watcher = kind(monitor=theirs, mode="max")
    trainer(estimator, watcher, epochs=4, enable_checkpointing=True).fit(Classifier(), ROWS)
    hits = curve(estimator, "est_val_hits")
    assert estimator.best_step == hits.argmax() + 1 != hits.argmin() + 1


def test_a_resumed_run_keeps_its_best_step_only_under_the_same_monitor():
    def run(epochs, path=None, **arguments):
        estimator = GeneralizationEstimator(**arguments)
        fitting = trainer(estimator, epochs=epochs)
        fitting.fit(Classifier(), ROWS, ckpt_path=path)
        return estimator, fitting

    first = {"monitor": "est_train_error", "mode": "max"}
    run(2, **first)[1].save_checkpoint("run.ckpt")
    assert run(4, "run.ckpt", **first)[0].best_step == 1
    with pytest.warns(EstimateWarning, match="highest est_train_error, and this one"):
        assert run(4, "run.ckpt", monitor="est_gap")[0].best_step == 3


def checkpointed(epochs, path=None, saver=None, monitor="est_gap"):
    model, seen = Classifier(), Remembers()
    estimator = GeneralizationEstimator(restore_best=True, monitor=monitor, ensemble=True)
    savers = [saver or ModelCheckpoint("saved")]
    fitting = trainer(estimator, seen, *savers, epochs=epochs, enable_checkpointing=True)
    fitting.fit(model, ROWS, ckpt_path=path)
    return estimator, fitting, seen.outputs


def output_of(path):
    return Classifier.load_from_checkpoint(path)(X)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_the_best_checkpoint_has_the_restored_weights_and_resumes_from_the_last():
    Path("saved").mkdir()
    (users := Path("saved/best-step=1.ckpt")).write_text("another run's")
    estimator, fitting, outputs = checkpointed(3)
    best, last = fitting.checkpoint_callback.best_model_path, "saved/epoch=2-step=3.ckpt"
    assert torch.equal(output_of(best), outputs[1])
    assert torch.equal(output_of(last), outputs[3])
    assert users.read_text() == "another run's"
    assert torch.equal(Ensemble.from_checkpoint(Classifier(), best)(X), estimator.ensemble()(X))
    for _ in range(2):
        fitting.test(model := Classifier(), ROWS, ckpt_path="best", verbose=False)
        assert torch.equal(model(X), outputs[1])

    whole, _, expected = checkpointed(5)
    for path in (best, last):
        resumed, _, found = checkpointed(5, path)
        assert torch.equal(found[5], expected[5])
        assert curve(resumed) == pytest.approx(curve(whole))
        complete = checkpointed(3, path)[1].checkpoint_callback
        assert torch.equal(output_of(complete.best_model_path), outputs[1])


def test_a_best_step_that_is_the_last_gets_a_file_only_if_it_has_none():
    for every, files in [(3, 1), (2, 2)]:
        saver = ModelCheckpoint(f"every{every}", every_n_epochs=every)
        outputs = checkpointed(3, saver=saver, monitor="est_train_error")[2]
        assert torch.equal(output_of(saver.best_model_path), outputs[3])
        assert len(list(Path(saver.dirpath).iterdir())) == files
