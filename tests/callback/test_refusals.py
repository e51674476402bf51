"""Every refusal names its cause and a remedy, and ``"auto"`` says what it chose."""

import pickle
from functools import partial
from itertools import cycle

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.strategies import FSDPStrategy
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from tests.support import ADAM, SGD, Model, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, Tracker, UnsupportedSetupError

X, Y = regression()


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield torch.randn(120), torch.randn(1)


class Manual(Model):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def configure_optimizers(self):
        return SGD(self.net[0].parameters()), SGD(self.net[2].parameters())


class Closure(Model):
    def __init__(self):
        super().__init__()
        layers = [self.net]
        self.forward = lambda x: layers[0](x)


def stepping(step, net=None):
    class Custom(Model):
        def training_step(self, batch, batch_idx):
            return step(self.net, *batch)

    return Custom(net)


def refusal(model, data=None, method="auto", options=None, **arguments):
    with pytest.raises(UnsupportedSetupError) as caught:
        fit(model, loader(X, Y) if data is None else data, method, 2, options, **arguments)
    assert all(problem and remedy for problem, remedy in caught.value.causes)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Manual, "several optimizers"),
        (Closure, "still calls the original's net.0"),
    ],
)
def test_no_method_can_follow(model, message):
    assert message in refusal(model())


@pytest.mark.filterwarnings("error::torch_gen_est.EstimateWarning")
def test_a_step_that_rejects_a_batch_of_equal_rows_keeps_its_checks():
    def step(net, x, y):
        if len(x) > 4 and (y == y[0]).all():
            raise ValueError("The batch has one class.")
        return (net(x) - y).square().mean() + net(x).std()

    model = stepping(step)
    model.register_buffer("classes", torch.tensor(2))
    assert len(curve(fit(model, loader(X, Y), "folds", epochs=3))) >= 3


def test_validation_takes_a_stored_tensor_whose_class_cannot_clone_it():
    class Labelled(torch.Tensor):
        def clone(self):
            raise AttributeError("This tensor has no labels.")

    class Storing(Model):
        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            self.last = torch.stack([loss, loss]).detach().as_subclass(Labelled)
            return loss

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", F.mse_loss(self.net(batch[0]), batch[1]))

    history = fit(Storing(), loader(X, Y), "folds", epochs=2, validate=True).history
    assert history["est_val_loss"] == pytest.approx(history["est_test_error"], rel=1e-4)


def test_a_distance_from_zero_is_not_taken_for_the_error():
    def step(net, x, y):
        code = net(x)
        return 50 + x.square().mean() + (code - torch.zeros_like(code)).pow(2).mean()

    estimator = fit(stepping(step), loader(X, torch.zeros_like(Y)), "folds", epochs=2)
    assert estimator.history["est_test_error"][-1] > 50


def test_a_forward_that_is_wrapped_in_closures_is_followed():
    def wrapped(forward):
        return lambda x: forward(x)

    def run(model):
        estimator = GeneralizationEstimator(method="folds", ensemble=True)
        torch.manual_seed(0)
        trainer(estimator, epochs=2).fit(model, loader(X, Y))
        ensemble = estimator.ensemble()
        loaded = type(ensemble).from_state_dict(model, ensemble.state_dict())
        return estimator.history["est_test_error"], ensemble(X), loaded(X)

    plain, model = Model(), Model()
    model.load_state_dict(plain.state_dict())
    model.forward = wrapped(wrapped(model.forward))
    torch.testing.assert_close(run(model), run(plain))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DataLoader(Endless(), 20), {"limit_train_batches": 3}, "do not come back"),
        (DataLoader(Endless(), 20), {"max_steps": 6}, "endless stream"),
    ],
)
def test_rows_that_never_come_back(data, options, message):
    assert message in refusal(Model(), data, options=options)


def test_a_stream_that_cycles_through_its_rows_is_followed():
    class Cycle(IterableDataset):
        def __iter__(self):
            return cycle(zip(X, Y, strict=True))

    # A stream's first epoch is seen to end a step later, which would shift the strides.
    stepwise = {"method": "onsager", "blocks": 12}
    cycled = fit(Model(), DataLoader(Cycle(), 20), options={"max_steps": 12}, **stepwise)
    plain = fit(Model(), loader(X, Y, batch_size=20), **stepwise)
    assert distance(curve(cycled)[-1], curve(plain)[-1]) < 1e-5


def test_sharding_is_refused():
    run = trainer()
    run._accelerator_connector.strategy = FSDPStrategy()  # It cannot be launched without a GPU.
    with pytest.raises(UnsupportedSetupError, match="FSDPStrategy may shard"):
        GeneralizationEstimator().setup(run, Model(), "fit")


def test_every_cause_is_listed_with_its_layer():
    net = nn.Sequential(nn.Linear(120, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    model = Model(net, lambda p, y: F.mse_loss(p, y).sqrt(), ADAM)
    message = refusal(model, method="onsager")
    for part in ("RMSE", "Adam", "net.1 (BatchNorm1d) mixes", "net.2 (Dropout) is random"):
        assert part in message


BEYOND_ONSAGER = {
    "RMSprop": partial(Model, optimizer=partial(torch.optim.RMSprop, lr=1e-3)),
    "no curvature": partial(Model, loss=F.l1_loss),
    "step is random": partial(
        stepping, lambda n, x, y: F.mse_loss(n[2](F.dropout(n[:2](x), 0.5, n.training)), y)
    ),
    "mixes the rows": partial(stepping, lambda n, x, y: F.mse_loss(n(x - x.mean(0)), y)),
    "skips net.0": partial(stepping, lambda n, x, y: F.mse_loss(n(x) + x[:, :1], y)),
    "penalised": partial(
        stepping, lambda n, x, y: F.mse_loss(n(x), y) + 1e-3 * n[0].weight.abs().sum()
    ),
    "more than once": partial(stepping, lambda n, x, y: F.mse_loss(n(x) + n(-x), y)),
    "come before": lambda: Model(nn.Sequential(nn.LayerNorm(120), mlp(120, 4, 1))),
    "frozen": lambda: Model(
        nn.Sequential(nn.Linear(120, 4).requires_grad_(False), nn.Linear(4, 1))
    ),
    "penalty on activations": partial(
        stepping, lambda n, x, y: F.mse_loss(n[1:](u := n[0](x)), y) + u.square().mean()
    ),
}


@pytest.mark.parametrize("cause", BEYOND_ONSAGER)
def test_what_onsager_refuses_auto_gives_to_folds(cause):
    message = refusal(BEYOND_ONSAGER[cause](), method="onsager")
    assert cause in message
    assert 'method="folds"' in message
    estimator = fit(BEYOND_ONSAGER[cause](), loader(X, Y))
    assert estimator.active_method == "folds"
    assert curve(estimator).isfinite().all()


def test_auto_says_which_method_and_why(monkeypatch):
    lines = []
    monkeypatch.setattr("torch_gen_est.callback.fit.rank_zero_info", lines.append)
    inside, outside = loader(*regression(200, 400)), loader(*regression(200, 5))
    for features, data, method in ((400, inside, "onsager"), (5, outside, "folds")):
        chosen, named = (fit(Model(mlp(features, 4, 1)), data, name) for name in ("auto", method))
        assert chosen.active_method == method
        assert chosen.history == named.history
        assert f'uses method="{method}": as asked' in lines.pop()
        assert f'uses method="{method}": th' in lines.pop()
    assert not lines


@pytest.mark.sees_leak
@pytest.mark.sees_no_correction
def test_clipping_is_refused_at_once_or_followed_with_a_warning_later():
    clipping = {"gradient_clip_val": 0.01}
    assert "clipped at step 1" in refusal(Model(), method="onsager", options=clipping)
    assert fit(Model(), loader(X, Y), options=clipping).active_method == "folds"

    class Late(Model):
        def on_before_optimizer_step(self, optimizer):
            if self.current_epoch >= 3:
                nn.utils.clip_grad_norm_(self.parameters(), 0.2)

    with pytest.warns(EstimateWarning, match="clipped at step 4"):
        followed = fit(Late(), loader(X, Y), "onsager", epochs=12)
    assert distance(curve(followed), curve(fit(Late(), loader(X, Y), "folds", 12, folds=60))) < 0.1


def test_a_layer_frozen_later_warns():
    class Freezing(Model):
        def on_train_epoch_start(self):
            self.net[0].requires_grad_(self.current_epoch < 3)

    with pytest.warns(EstimateWarning, match=r"net.0 \(Linear\) was frozen at step 4"):
        assert curve(fit(Freezing(), loader(X, Y), "onsager", epochs=6)).isfinite().all()


def test_a_late_break_gives_nan_and_a_warning_rather_than_a_wrong_number():
    class Late(Model):
        def training_step(self, batch, batch_idx):
            penalty = (self.current_epoch >= 3) * self.net[0].weight.abs().sum()
            return super().training_step(batch, batch_idx) + penalty

    estimator = GeneralizationEstimator("onsager")
    run = trainer(estimator, epochs=6)
    with pytest.warns(EstimateWarning, match="at step 4 the update .* was not SGD"):
        run.fit(Late(), loader(X, Y))
    assert run.global_step == 6
    assert run.callback_metrics["est_test_error"].isnan()
    assert estimator.history["step"] == [1, 2, 3]


@pytest.mark.parametrize("data", [loader(X, Y[:, 0]), DataLoader(Endless(), 60)])
@pytest.mark.filterwarnings("ignore:Using a target size")
def test_on_unsupported_warn_lets_training_go_on(data):
    estimator = GeneralizationEstimator(on_unsupported="warn", restore_best=True)
    run = trainer(
        estimator, EarlyStopping("est_test_error", patience=1), epochs=5, limit_train_batches=1
    )
    with pytest.warns(EstimateWarning, match="goes on without an estimate"):
        run.fit(Model(), data)
    assert run.global_step == 5
    assert estimator.active_method is None
    assert not run.callback_metrics


def test_noise_that_stays_on_in_evaluation_warns():
    model = stepping(lambda net, x, y: F.mse_loss(net(x + torch.randn_like(x)), y))
    with pytest.warns(EstimateWarning, match="random even in evaluation mode"):
        fit(model, loader(X, Y))


def tracked(method="auto"):
    net = mlp(120, 4, 1)
    optimizer = ADAM(net.parameters())
    return net, optimizer, Tracker(net, optimizer, lambda m, b: F.mse_loss(m(b[0]), b[1]), method)


def test_a_tracker_stays_refused():
    tracker = tracked("paper")[2]
    with pytest.raises(UnsupportedSetupError, match="Adam"), tracker.batch((X, Y)):
        pass
    with pytest.raises(UnsupportedSetupError, match="Adam"):
        tracker.estimate()


def test_a_step_outside_the_trackers_block_is_refused():
    net, optimizer, tracker = tracked()
    with tracker.batch((X, Y)):
        F.mse_loss(net(X), Y).backward()
    optimizer.step()
    with pytest.raises(UnsupportedSetupError, match="inside `with tracker"):
        tracker.end_epoch()


def test_a_tracker_notices_that_some_rows_are_augmented():
    net, optimizer, tracker = tracked()

    def epoch():
        batch = torch.cat([X[:15] + torch.randn(15, 120) / 100, X[15:]]), Y
        with tracker.batch(batch):
            optimizer.zero_grad()
            F.mse_loss(net(batch[0]), Y).backward()
            optimizer.step()
        tracker.end_epoch()

    epoch(), epoch()
    with pytest.raises(UnsupportedSetupError, match="still brought 15 new rows"):
        epoch()


def test_a_model_whose_parameters_are_swapped_is_refused():
    class Swapping(Model):
        def on_train_epoch_end(self):
            self.net[1] = nn.PReLU()

    assert "net.1.weight was absent" in refusal(Swapping(), method="folds")
