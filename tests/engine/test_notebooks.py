"""Ctrl-C, cells that are run again, and weights that are reset work as they do without us."""

import signal
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import OnExceptionCheckpoint

from tests.halves import (
    X,
    Y,
    assert_predicts,
    estimator,
    held_out,
    held_out_twins,
    rows,
    small,
    twins,
)
from tests.support import ADAM, Model, any_regime, curve, distance, fit, loader, mlp, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError

pytestmark = any_regime
ADAPTIVE = partial(small, optimizer=ADAM)


@pytest.fixture(autouse=True)
def _python_handles_ctrl_c():
    """Lightning leaves SIGINT ignored after a Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def ctrl_c():
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.raise_signal(signal.SIGINT)


def interrupter(hook, step):
    def once(self, trainer, *_, **__):
        if trainer.global_step >= step and "done" not in vars(self):
            self.done = True
            ctrl_c()

    return type("Interrupter", (L.Callback,), {hook: once})()


@pytest.mark.parametrize(
    ("hook", "step", "window", "again"),
    [
        ("on_before_backward", 0, 1, "same trainer"),
        ("on_train_batch_end", 1, 1, "same trainer"),
        ("on_train_epoch_end", 3, 1, "same trainer"),
        ("on_after_backward", 2, 2, "same trainer"),
        ("on_train_batch_start", 0, 1, "checkpoint"),
        ("on_before_optimizer_step", 4, 1, "checkpoint"),
        ("on_train_batch_end", 2, 2, "checkpoint"),
    ],
)
@pytest.mark.sees_leak
def test_ctrl_c_and_then_fit_again(hook, step, window, again):
    def train(data, ours=list):
        model, callbacks = ADAPTIVE(), ours()
        saves = again == "checkpoint"
        make = partial(trainer, epochs=3, accumulate_grad_batches=window)
        savers = [OnExceptionCheckpoint(".")][:saves]
        run = make(interrupter(hook, step), *callbacks, *savers, enable_checkpointing=saves)
        with pytest.raises(SystemExit):
            run.fit(model, data)
        if again == "same trainer":
            run.fit(model, data)
        else:
            model, callbacks = ADAPTIVE(), ours()
            make(*callbacks).fit(model, data, ckpt_path="on_exception.ckpt")
            Path("on_exception.ckpt").unlink()  # Or the next Trainer would resume from it.
        return callbacks[0] if callbacks else model

    assert_predicts(train(twins(), lambda: [estimator()]), held_out_twins(train))


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_inside_a_copys_step_saves_no_half_step(presses):
    class Interrupted(Model):
        def training_step(self, batch, batch_idx):
            self.is_copy = batch[0][0].equal(batch[0][1])
            return super().training_step(batch, batch_idx)

        def on_before_optimizer_step(self, optimizer):
            if self.global_step == 4 and self.is_copy and not Path("hit").exists():
                Path("hit").touch()
                for _ in range(presses):
                    ctrl_c()

    run = trainer(estimator(), OnExceptionCheckpoint("."), enable_checkpointing=True)
    with pytest.raises(SystemExit):
        run.fit(small(Interrupted, optimizer=torch.optim.Adafactor), twins())
    saved = torch.load("on_exception.ckpt")
    state = next(state for key, state in saved["callbacks"].items() if "Generalization" in key)
    if presses == 2:  # The second goes through at once.
        assert "stopped" in state
        return
    lanes = state["methods"]["estimators"]["folds"]["lanes"]
    optimizers = saved["optimizer_states"] + [lane["optimizers"][0] for lane in lanes]
    assert [int(own["state"][0]["step"]) for own in optimizers] == [5, 5, 5]


@pytest.mark.sees_leak
def test_ctrl_c_as_the_optimizer_ends_its_step():
    def train(data, *ours):
        def optimizer(weights):
            made = ADAM(weights)
            made.register_step_post_hook(
                lambda own, *_: own is made and next(steps) == 4 and ctrl_c()
            )
            return made

        steps, model, run = count(), small(optimizer=optimizer), trainer(*ours, epochs=3)
        with pytest.raises(SystemExit):
            run.fit(model, data)
        run.fit(model, data)
        return model

    train(twins(), followed := estimator())
    assert_predicts(followed, held_out_twins(train))


def test_ctrl_c_says_that_restore_best_was_skipped_and_its_remedy_works():
    model, followed = ADAPTIVE(), estimator(restore_best=True)
    remedy = r"load_state_dict\(estimator.best_weights\)"
    with pytest.warns(EstimateWarning, match=remedy), suppress(SystemExit):
        trainer(followed, interrupter("on_before_backward", 7)).fit(model, rows())
    model.load_state_dict(followed.best_weights)
    at_best = curve(followed, "est_train_error")[followed.history["step"].index(followed.best_step)]
    assert (model(X) - Y).square().mean().item() == pytest.approx(at_best)


@pytest.mark.parametrize(("method", "restore_best"), [("folds", True), ("onsager", False)])
def test_a_finished_cell_run_again_changes_nothing(method, restore_best):
    model, followed = small(), GeneralizationEstimator(method, restore_best=restore_best)
    run = trainer(followed)

    def cell():
        run.fit(model, rows())
        errors = followed.metric.compute()["test_error"], followed.error_interval()
        return followed.history, followed.out_of_sample().loss, errors, model.net[0].weight.clone()

    torch.testing.assert_close(cell(), cell(), rtol=0, atol=0)
    run.fit_loop.max_epochs = 6
    assert cell()[0]["step"] == [3, 6, 9, 12, 15, 18]


@pytest.mark.sees_leak
def test_a_cell_with_a_new_trainer_goes_on_from_the_restored_weights():
    def twice(data):
        plain = fast()
        for epochs in (first.best_step // 3, 1):
            trainer(epochs=epochs).fit(plain, data)
        return plain

    fast = partial(small, optimizer=partial(ADAM, lr=0.1))
    model, first, second = fast(), estimator(restore_best=True), estimator()
    trainer(first, epochs=8).fit(model, rows())
    trainer(second, epochs=1).fit(model, rows())
    assert_predicts(second, held_out(twice))
    assert first.best_step < 24


def test_onsager_cannot_go_on_from_restored_weights_and_says_so():
    model = Model(optimizer=partial(torch.optim.SGD, lr=0.1))
    data = loader(torch.randn(24, 120), torch.randn(24, 1))
    assert fit(model, data, "onsager", 6, restore_best=True).best_step < 6
    with pytest.warns(EstimateWarning, match="too low"):
        fit(model, data, "onsager", 1)


@pytest.mark.parametrize(
    ("reset", "same"),
    [
        ("reset_parameters", "nothing"),
        ("load_state_dict", "callback"),
        ("reset_parameters", "trainer"),
    ],
)
def test_weights_that_were_reset_start_a_new_estimate(reset, same):
    net = mlp(6, 16, 1)
    model, followed = Model(net, optimizer=ADAM), estimator(restore_best=True)
    run = trainer(followed, epochs=2)
    run.fit(model, rows())
    if reset == "load_state_dict":
        model.net.load_state_dict(net.state_dict())
    else:
        model.net[0].reset_parameters(), model.net[2].reset_parameters()
    fresh, expected = Model(model.net, optimizer=ADAM), estimator()
    followed = estimator() if same == "nothing" else followed
    if same == "trainer":
        run.fit_loop.max_epochs = 4
    (run if same == "trainer" else trainer(followed, epochs=2)).fit(model, rows())
    trainer(expected, epochs=2).fit(fresh, rows())
    assert distance(curve(followed), curve(expected)) < 1e-6


def test_a_new_head_on_a_trained_body_warns():
    model = Model(mlp(6, 16, 1))
    fit(model, rows(), "folds", 2)
    model.net[2].reset_parameters()
    with pytest.warns(EstimateWarning, match="too low"):
        fit(model, rows(), "folds", 1)


@pytest.mark.parametrize(
    ("earlier", "mistake"), [(0, {"validate": True}), (2, {"method": "paper"})]
)
def test_a_refused_fit_leaves_the_model_ready_for_the_remedy(earlier, mistake):
    model, expected = ADAPTIVE(), ADAPTIVE()
    for each in (model, expected)[:earlier]:
        fit(each, rows(), epochs=2)
    with pytest.raises(UnsupportedSetupError):
        fit(model, rows(), **mistake)
    assert fit(model, rows(), epochs=1).history == fit(expected, rows(), epochs=1).history
