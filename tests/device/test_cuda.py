"""On a GPU: the same training, the CPU's estimate, and the fast path."""

import gc
import tempfile
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.device.runs import BATCH, CPU, NARROW, ROWS, SETUPS, Device
from tests.retraining import cross_validate
from tests.support import (
    ADAM,
    Model,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import GeneralizationEstimator, Tracker, UnsupportedSetupError

ROUNDING = 1e-3
pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("ignore:.*no loss for a single row"),
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
]


@pytest.fixture
def device():
    return Device(torch.device("cuda", 0), lambda: {"accelerator": "cuda", "devices": 1})


def results(setup, estimator, where):
    """Every number that the user can read after a fit."""
    found = {
        key: list(estimator.history[key]) for key in estimator.history if key.startswith("est_")
    }
    found["rows"] = estimator.out_of_sample().loss
    if setup.arguments.get("ensemble"):
        ensemble, x = estimator.ensemble().to(where), setup.data[0][:5].to(where)
        found["mean"] = ensemble(x)
        classifies = not setup.data[1].is_floating_point()
        found["bars"] = (ensemble.predict_set if classifies else ensemble.predict_interval)(x, 0.8)
    return found


def assert_alike(found, expected, share=ROUNDING):
    torch.testing.assert_close(found, expected, rtol=share, atol=share / 10, check_device=False)


@cache
def on_the_cpu(name):
    estimator = SETUPS[name].fit(CPU)
    return results(SETUPS[name], estimator, CPU.where), estimator.said


def description(estimator):
    return estimator._result.description


def gives_the_cpus_numbers(name, device, around=nullcontext):
    setup, (expected, said) = SETUPS[name], on_the_cpu(name)
    with around(device.where):
        estimator = setup.fit(device)
        found = results(setup, estimator, device.where)
    assert setup.path in description(estimator), description(estimator)
    assert len(estimator.said) == len(said), estimator.said
    assert_alike(found, expected)
    return estimator


@pytest.mark.parametrize("name", SETUPS)
def test_the_estimate_and_the_path_are_the_cpus(name, device):
    gives_the_cpus_numbers(name, device)


def retrain(setup, folds, **options):
    """Cross-validate two epochs by plain loops on the CPU."""
    epochs = [torch.arange(ROWS).split(setup.batch)] * 2
    net = setup.model().net
    return cross_validate(net, *setup.data, folds, epochs, setup.optimizer, setup.loss, **options)


@pytest.mark.parametrize("name", ["stacked", "normalised", "looped"])
def test_the_copies_are_retrainings(name, device):
    estimator = gives_the_cpus_numbers(name, device)
    expected = retrain(SETUPS[name], estimator.out_of_sample().fold.cpu())
    assert distance(curve(estimator), expected) < ROUNDING, (curve(estimator), expected)


@pytest.mark.parametrize("name", ["recursion", "paper"])
def test_the_gap_is_that_of_leaving_one_row_out(name, device):
    """So short a run has a small gap, so the gap itself is held to that of leaving one row out."""
    estimator = gives_the_cpus_numbers(name, device)
    expected = retrain(SETUPS[name], torch.arange(ROWS)) - curve(estimator, "est_train_error")
    found = curve(estimator, "est_gap")
    assert distance(found, expected) < 0.2, (found, expected)


@contextmanager
def by_default(where):
    torch.set_default_device(where)
    try:
        yield
    finally:
        torch.set_default_device(None)


@pytest.mark.parametrize("name", ["stacked", "recursion"])
def test_the_gpu_may_be_the_default_device(name, device):
    gives_the_cpus_numbers(name, device, by_default)


@pytest.mark.parametrize("name", ["stacked", "looped", "recursion", "tangents"])
def test_a_run_resumes_on_another_device(name, device):
    """An epoch on the CPU, one on the device, and one on the CPU again."""
    setup, path = SETUPS[name], None

    class Saving(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.save_checkpoint(Path(folder) / f"{trainer.current_epoch + 1}.ckpt")

    with tempfile.TemporaryDirectory() as folder:
        for epochs, each in enumerate((CPU, device, CPU), start=1):
            estimator = setup.fit(each, epochs, others=[Saving()], ckpt_path=path)
            path = Path(folder) / f"{epochs}.ckpt"
    whole = setup.fit(CPU, 3)
    assert len(estimator.said) <= len(whole.said), estimator.said
    assert distance(curve(estimator), curve(whole)) < ROUNDING


@pytest.mark.parametrize("name", ["stacked", "looped", "by index", "validate"])
def test_training_is_bit_identical(name, device):
    setup = replace(SETUPS[name], between=partial(nn.Dropout, 0.3))
    plain, followed = setup.model(), setup.model()
    torch.manual_seed(1)
    trainer(*setup.others(), epochs=2, **device.options()).fit(plain, setup.loader())
    after = torch.rand(3, device=device.where)
    torch.manual_seed(1)
    assert not setup.fit(device, model=followed, restore_best=False).said
    assert after.equal(torch.rand(3, device=device.where))
    torch.testing.assert_close(followed.state_dict(), plain.state_dict(), rtol=0, atol=0)


def plain_loop(where, between=nn.Tanh, tracked=True):
    """The Tracker is built before the model moves."""

    def step(net, batch):
        return F.mse_loss(net(batch[0]), batch[1])

    net = mlp(8, 4, 1, activation=between)
    optimizer = ADAM(net.parameters())
    tracker = Tracker(net, optimizer, step, folds=3, restore_best=True, ensemble=True)
    net.to(where)
    torch.manual_seed(1)
    for _ in range(2):
        for batch in zip(*(part.to(where).split(BATCH) for part in NARROW), strict=True):
            with tracker.batch(batch) if tracked else nullcontext():
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        tracker.end_epoch() if tracked else None
    return net, tracker, batch


def test_a_tracker_gives_the_cpus_numbers(device):
    def read(where):
        net, tracker, batch = plain_loop(where)
        tracker.restore_best()
        bars = tracker.ensemble().predict_interval(batch[0], 0.8)
        return tracker.estimate(), tracker.out_of_sample(batch).loss, bars, net.state_dict()

    assert_alike(read(device.where), read(CPU.where))


def test_a_tracker_leaves_training_alone(device):
    nets = [plain_loop(device.where, nn.Dropout, tracked)[0] for tracked in (False, True)]
    torch.testing.assert_close(*(net.state_dict() for net in nets), rtol=0, atol=0)


class Recurrent(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.lstm, self.head = nn.LSTM(4, 8, batch_first=True, **options), nn.Linear(8, 1)

    def forward(self, x):
        return self.head(self.lstm(x.view(-1, 4, 4))[0][:, -1])


def normalised_with_dropout():
    middle = nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.2)
    return nn.Sequential(nn.Linear(16, 32), *middle, nn.Linear(32, 1))


def convolutional():
    image = nn.Unflatten(1, (1, 4, 4)), nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU()
    return nn.Sequential(*image, nn.Flatten(), nn.Linear(16, 1))


def attending():
    encoder = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    return nn.Sequential(nn.Unflatten(1, (2, 8)), encoder, nn.Flatten(), nn.Linear(16, 1))


@pytest.mark.parametrize(
    ("network", "options", "path"),
    [
        (normalised_with_dropout, {}, "stacked"),
        (normalised_with_dropout, {"gradient_clip_val": 0.5}, "stacked"),
        (normalised_with_dropout, {"precision": "bf16-mixed"}, "stacked"),
        (normalised_with_dropout, {"precision": "16-mixed"}, "gradient scaler"),
        (convolutional, {}, "stacked"),
        (attending, {}, "The copies run"),
        (Recurrent, {}, "The copies run"),
    ],
)
def test_ordinary_networks_train_as_without_us(network, options, path, device, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)
    net, (x, y) = network(), regression(200, 16)
    (x_new, y_new), estimator = regression(2000, 16, seed=1), GeneralizationEstimator()

    def train(*callbacks):
        torch.manual_seed(1)
        model = Model(net, optimizer=ADAM)
        fitting = trainer(*callbacks, epochs=8, **options, **device.options())
        fitting.fit(model, loader(x, y, batch_size=32, shuffle=True))
        return model.eval()

    plain, followed = train(), train(estimator)
    torch.testing.assert_close(followed.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert path in description(estimator)
    assert distance(curve(estimator)[-1], F.mse_loss(plain(x_new), y_new).item()) < 0.35


def test_dropout_inside_cudnn_is_refused_and_the_remedy_works(device, monkeypatch):
    def train():
        model = Model(Recurrent(num_layers=2, dropout=0.3), optimizer=ADAM)
        return fit(model, loader(*regression(40, 16), batch_size=10), options=device.options())

    with pytest.raises(UnsupportedSetupError, match="enabled = False"):
        train()
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)
    assert curve(train()).isfinite().all()


@pytest.mark.parametrize("name", ["stacked", "intervals", "recursion"])
def test_the_device_is_free_after_the_fit(name, device):
    def held():
        gc.collect()
        tensors = [t for t in gc.get_objects() if type(t) in (torch.Tensor, nn.Parameter)]
        return sum(tensor.nbytes for tensor in tensors if tensor.is_cuda)

    before = held()
    estimator = SETUPS[name].fit(device)
    assert estimator.history
    assert held() - before < 200  # The logged values stay, and are a few numbers.
