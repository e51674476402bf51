"""What keeps a rare accident from becoming a wrong number or a crash."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

from tests.halves import (
    KEY,
    NET,
    X,
    Y,
    assert_followed,
    assert_predicts,
    estimator,
    held_out,
    rows,
    small,
)
from tests.support import SGD, Model, curve, distance, fit, loader, mlp, trainer
from torch_gen_est import EstimateWarning, Tracker, UnsupportedSetupError


def scaled(data, *ours, kind=Model, **arguments):
    """Rescales, and skips steps, as mixed precision does, but computes in single precision."""
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4.0))
    plugin.autocast_context_manager = partial(torch.autocast, "cpu", enabled=False)
    model = small(kind, **arguments)
    trainer(*ours, epochs=2, plugins=plugin).fit(model, data)
    return model


@pytest.mark.sees_leak
def test_a_copy_whose_scaled_gradient_overflows_skips_that_step():
    class Overflowing(Model):
        def on_after_backward(self):
            even = len(self.inputs) == 4 and self.inputs[0].equal(X[8])
            self.net[0].weight.grad *= torch.inf if even else 1

        def training_step(self, batch, batch_idx):
            self.inputs = batch[0]
            return super().training_step(batch, batch_idx)

    scaled(rows(), followed := estimator(), kind=Overflowing)
    assert_predicts(followed, held_out(partial(scaled, kind=Overflowing)))


@pytest.mark.sees_leak
def test_the_copies_skip_a_step_that_a_fused_optimizer_skipped():
    class Overflowing(Model):
        def on_after_backward(self):
            if self.global_step == 2 and (self.size == 8 or not ours):
                self.net[0].weight.grad *= torch.inf

        def training_step(self, batch, batch_idx):
            self.size = len(batch[0])
            return super().training_step(batch, batch_idx)

    train = partial(scaled, kind=Overflowing, optimizer=partial(SGD, fused=True))
    train(rows(), ours := estimator())
    followed, ours = ours, None
    assert_predicts(followed, held_out(train))


def test_a_tracker_estimates_inside_inference_mode():
    def errors(mode):
        net, found = small().net, []
        optimizer = SGD(net.parameters())
        tracker = Tracker(net, optimizer, lambda m, b: F.mse_loss(m(b[0]), b[1]), "folds", folds=2)
        for _ in range(5):
            with tracker.batch((X, Y)):
                optimizer.zero_grad()
                F.mse_loss(net(X), Y).backward()
                optimizer.step()
            with torch.inference_mode(mode):
                tracker.end_epoch()
                found.append(tracker.estimate()[KEY])
        return found

    assert distance(errors(True), errors(False)) == 0


class Foreign(Model):
    def configure_optimizers(self):
        return SGD([*self.parameters(), torch.zeros(1, requires_grad=True)])


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Model(nn.Sequential(NET, torch.jit.script(nn.Tanh()))), "net.1 .* is scripted"),
        (lambda: Model(nn.Sequential(nn.SyncBatchNorm(6), NET)), "net.0 .*sync_batchnorm=False"),
        (lambda: small(Foreign), "not a parameter of the model"),
    ],
    ids=["scripted", "SyncBatchNorm", "foreign tensor"],
)
def test_what_cannot_be_copied_is_named(model, message):
    with pytest.raises(UnsupportedSetupError, match=f"(?s){message}"):
        fit(model(), rows())


def test_a_copy_that_diverges_alone_gives_nan_and_says_so():
    class Fragile(Model):
        def on_after_backward(self):
            if self is not model:
                self.net[2].weight.grad.fill_(1e30)

    model = small(Fragile)
    with pytest.warns(EstimateWarning) as caught:
        followed = fit(model, loader(X, Y), "folds", 2, folds=2)
    assert any("copy of the model has diverged by step 1" in str(w.message) for w in caught)
    assert curve(followed).isnan().all()
    assert curve(followed, "est_train_error").isfinite().all()


def test_the_progress_bar_shows_the_estimate(capsys):
    followed = estimator()
    run = trainer(followed, epochs=2, enable_progress_bar=True)
    run.fit(small(), rows())
    assert run.progress_bar_metrics[KEY] == followed.history[KEY][-1]
    assert KEY in capsys.readouterr().out


def test_a_resume_finds_its_rows_through_the_hook_before_the_transfer():
    class Halving(Model):
        def on_before_batch_transfer(self, batch, index):
            return [batch[0] / 2, batch[1]]

    first, resumed, plain = trainer(estimator(), epochs=1), estimator(), estimator()
    first.fit(small(Halving), rows())
    first.save_checkpoint("saved.ckpt")
    trainer(resumed, epochs=2).fit(small(Halving), rows(), ckpt_path="saved.ckpt")
    trainer(plain, epochs=2).fit(small(), loader(X / 2, Y, batch_size=8))
    assert distance(curve(resumed), curve(plain)) < 1e-6


@pytest.mark.parametrize("shared", ["layer", "weight"])
@pytest.mark.sees_leak
def test_what_a_model_knows_under_two_names_is_stacked_as_one(shared, monkeypatch):
    def model():
        made = Model(mlp(6, 4, 4, 4, 1))
        if shared == "layer":
            made.backbone = made.net[0]
        else:
            made.net[4].weight = made.net[2].weight
        return made

    lines = []
    monkeypatch.setattr("torch_gen_est.callback.fit.rank_zero_info", lines.append)
    assert_followed(model)
    assert "The copies run stacked" in lines[0]
