"""A saved ensemble is loaded as Lightning loads a module: with its hooks, and from any file."""

import enum
from fractions import Fraction
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from tests.support import ADAM, Model, loader, mlp, regression, trainer
from torch_gen_est import Ensemble, GeneralizationEstimator

X, Y = regression(24, 4)
opens_paths = pytest.mark.skipif(torch.__version__ < "2.10", reason="Older torch opens no path.")


class Hooked(Model):
    """It builds its layers late, keeps its scale by hooks, and saves under other names."""

    def __init__(self):
        super().__init__(optimizer=ADAM)
        self.net, self.scale = None, 1.0

    def configure_model(self):
        self.net = self.net or mlp(4, 3, 1)

    def setup(self, stage):
        self.scale = 3.0

    def forward(self, x):
        return self.net(x) * self.scale

    def on_save_checkpoint(self, checkpoint):
        checkpoint["own"] = {"scale": self.scale, "fraction": Fraction(3)}
        checkpoint["state_dict"] = {f"_{k}": v for k, v in checkpoint["state_dict"].items()}

    def on_load_checkpoint(self, checkpoint):
        self.scale = checkpoint["own"].pop("scale")
        checkpoint["state_dict"] = {k[1:]: v for k, v in checkpoint["state_dict"].items()}


class Renamed(Model):
    """A later version of the module, whose hook brings old checkpoints up to date."""

    def __init__(self):
        super().__init__()
        self.net, self.body = None, mlp(4, 3, 1)

    def forward(self, x):
        return 3 * self.body(x)

    def on_load_checkpoint(self, checkpoint):
        state = checkpoint["state_dict"]
        for key in list(state):
            state["body." + key.partition(".")[2]] = state.pop(key)


class NeedsAnObject(Hooked):
    def on_load_checkpoint(self, checkpoint):
        self.fraction = checkpoint["own"]["fraction"]


def fitted(module, path):
    estimator = GeneralizationEstimator(folds=2, ensemble=lambda c: c.net[2].reset_parameters())
    run = trainer(estimator, epochs=1)
    run.fit(module, loader(X, Y))
    run.save_checkpoint(path)
    return estimator.ensemble()


@torch.no_grad()
def values(ensemble):
    return [member(X) for member in ensemble.members], ensemble.predict_interval(X)


@opens_paths
def test_every_member_gets_what_the_modules_hooks_build_and_load():
    ensemble, fresh = fitted(Hooked(), "fit.ckpt"), Hooked()
    checkpoint = torch.load("fit.ckpt", weights_only=False)
    for model, source in (fresh, checkpoint), (fresh, "fit.ckpt"), (Renamed(), checkpoint):
        assert_close(values(Ensemble.from_checkpoint(model, source)), values(ensemble))
    assert (fresh.net, fresh.scale, checkpoint["own"]["scale"]) == (None, 1.0, 3.0)
    assert Ensemble.from_checkpoint(Hooked().double(), checkpoint)(X.double()).shape == Y.shape

    with pytest.raises(ValueError, match="If you trust it"):
        Ensemble.from_checkpoint(NeedsAnObject(), "fit.ckpt")
    assert Ensemble.from_checkpoint(NeedsAnObject(), checkpoint).members[2].fraction == 3

    fresh.setup("predict")
    assert_close(values(Ensemble.from_state_dict(fresh, ensemble.state_dict())), values(ensemble))


@opens_paths
def test_a_module_that_loads_loosely_comes_back_from_a_url():
    class WithoutFrozen(Model):
        def __init__(self):
            super().__init__(mlp(4, 3, 1), optimizer=ADAM)
            self.net[0].requires_grad_(False)
            self.strict_loading = False

        def state_dict(self, *args, **kwargs):
            state = super().state_dict(*args, **kwargs)
            return {key: value for key, value in state.items() if "net.0" not in key}

    ensemble = fitted(WithoutFrozen(), "memory://loose/fit.ckpt")
    loaded = Ensemble.from_checkpoint(WithoutFrozen(), "memory://loose/fit.ckpt")
    assert_close(values(loaded), values(ensemble))


@pytest.mark.parametrize("load", [Ensemble.from_checkpoint, Ensemble.from_state_dict])
def test_a_class_or_swapped_arguments_are_named(load):
    with pytest.raises(TypeError, match=r"Pass Hooked\(\.\.\.\)"):
        load(Hooked, {})
    with pytest.raises(TypeError, match="The model comes first"):
        load("fit.ckpt", Hooked())


class Units(enum.Enum):
    PLAIN, SHIFTED = range(2)


class Settings(dict):
    """A dict of another class, as many libraries of settings have."""


class Scaled(Model):
    """``setup`` sets what ``forward`` reads, and keeps rows that no saved attribute may hold."""

    mean, spread, scaler = 0.0, (1.0,), None

    def __init__(self):
        super().__init__(mlp(4, 3, 1), optimizer=ADAM)
        self.save_hyperparameters({"settings": Settings(rate=0.1)})

    def setup(self, stage):
        self.mean, self.spread, self.targets = X.mean(0) + 5, (X.numpy().std(0) * 3,), Y

    def forward(self, x):
        self.rows = x
        output = self.net((self.rows - self.mean) / torch.as_tensor(self.spread[0]))
        return output * self.scaler.factor if self.scaler else output


@opens_paths
def test_what_setup_set_comes_back_by_both_loaders_and_no_rows_do(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    ensemble = fitted(Scaled(), tmp_path / "home.ckpt")
    loaded = Ensemble.from_checkpoint(Scaled(), "~/home.ckpt")
    again = Ensemble.from_state_dict(Scaled(), loaded.state_dict())
    for each in loaded, again, Ensemble.from_state_dict(Scaled(), ensemble.state_dict()):
        assert not {"rows", "targets"} & vars(each.members[0]).keys()
        assert_close(values(each), values(ensemble))


@opens_paths
def test_an_object_that_cannot_be_saved_is_missed_until_the_model_is_given_it():
    module, fresh = Scaled(), Scaled()
    module.scaler = SimpleNamespace(factor=2.0)
    ensemble = fitted(module, "fit.ckpt")
    loaders = {
        Ensemble.from_checkpoint: "fit.ckpt",
        Ensemble.from_state_dict: ensemble.state_dict(),
    }
    for load, source in loaders.items():
        with pytest.raises(ValueError, match="does not predict as the one that was saved"):
            load(Scaled(), source)
        fresh.scaler = module.scaler
        assert_close(values(load(fresh, source)), values(ensemble))


@opens_paths
def test_a_hook_cannot_decide_by_an_object_that_was_left_unread():
    class Compares(Scaled):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["units"] = Units.SHIFTED

        def on_load_checkpoint(self, checkpoint):
            self.is_shifted = checkpoint["units"] == Units.SHIFTED

    fitted(Compares(), "fit.ckpt")
    with pytest.raises(ValueError, match="If you trust it"):
        Ensemble.from_checkpoint(Compares(), "fit.ckpt")


def test_a_torch_whose_safe_loader_can_run_code_takes_only_a_loaded_checkpoint(monkeypatch):
    ensemble = fitted(Scaled(), "fit.ckpt")
    monkeypatch.setattr(torch, "__version__", "2.9.1+cpu")
    with pytest.raises(ValueError, match=r"Before torch 2.10.*weights_only=False"):
        Ensemble.from_checkpoint(Scaled(), "fit.ckpt")
    loaded = Ensemble.from_checkpoint(Scaled(), torch.load("fit.ckpt", weights_only=False))
    assert_close(values(loaded), values(ensemble))
