"""Frozen weights exist once, and sharing them changes no number."""

import io
import pickle

import pytest
import torch
from torch import nn

from tests.halves import assert_followed
from tests.support import ADAM, Model, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator
from torch_gen_est.base.nest import walk

X, Y = regression(20, 6)


class Head(Model):
    """A head on a frozen layer, to which ``change`` happens from the second epoch on."""

    def __init__(self, change=None, width=8):
        super().__init__(mlp(6, width, 1), optimizer=ADAM)
        self.change = change
        self.net[0].requires_grad_(change in ("joins the optimizer", "leaves no_grad"))

    def forward(self, x):
        with torch.set_grad_enabled(self.change != "leaves no_grad" or self.current_epoch > 0):
            codes = self.net[0](x)
        return self.net[1:](codes)

    def configure_optimizers(self):
        return ADAM((self.net[2] if self.change == "joins the optimizer" else self).parameters())

    def on_train_epoch_start(self):
        if self.current_epoch == 1 and self.change == "thaws":
            self.net[0].requires_grad_(True)
        if self.current_epoch == 1 and self.change == "is set by a hook":
            self.net[0].bias.data.fill_(0.5)
        if self.current_epoch == 1 and self.change == "joins the optimizer":
            self.zero_grad()
            self.trainer.optimizers[0].add_param_group({"params": self.net[0].parameters()})

    def training_step(self, batch, batch_idx):
        if self.training and self.current_epoch and self.change == "is written by the step":
            self.net[0].weight.data.lerp_(self.net[2].weight.data.T.expand(-1, 6), 0.2)
        return super().training_step(batch, batch_idx)


def memories(tensors):
    return len({tensor.data_ptr() for tensor in tensors})


@pytest.mark.parametrize(
    "change",
    [
        "thaws",
        "joins the optimizer",
        "leaves no_grad",
        "is set by a hook",
        "is written by the step",
    ],
)
@pytest.mark.sees_leak
def test_a_frozen_layer_that_changes_is_followed(change):
    assert_followed(lambda: Head(change), epochs=2)


def test_the_best_weights_stay_when_a_layer_thaws():
    class Spoiling(Head):
        def on_train_epoch_start(self):
            super().on_train_epoch_start()
            self.trainer.optimizers[0].param_groups[0]["lr"] = 5.0 * self.current_epoch

    model = Spoiling("thaws")
    estimator = fit(model, loader(X, Y), "folds", epochs=2, folds=2, restore_best=True)
    assert estimator.best_step == 1
    assert model.net[0].weight.equal(Head().net[0].weight)


def test_a_checkpoint_and_an_ensemble_hold_frozen_weights_once(tmp_path):
    def run(epochs, path):
        model = Head(width=400)
        estimator = GeneralizationEstimator(
            "folds", folds=2, restore_best=True, ensemble=lambda m: nn.init.zeros_(m.net[0].weight)
        )
        loop = trainer(estimator, epochs=epochs)
        loop.fit(model, loader(X, Y), ckpt_path=path)
        loop.save_checkpoint(tmp_path / "last.ckpt")
        return model, estimator

    run(1, None)
    model, estimator = run(2, tmp_path / "last.ckpt")
    saved = torch.load(tmp_path / "last.ckpt")
    found = [leaf for path, leaf in walk(saved) if path[-1] == "net.0.weight"]
    found = [leaf for leaf in found if isinstance(leaf, torch.Tensor)]
    assert len(found) > 1
    assert memories(found) == 1
    assert found[0].equal(Head(width=400).net[0].weight)

    ensemble, file = estimator.ensemble(), io.BytesIO()
    torch.save(ensemble.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()))
    rebuilt = type(ensemble).from_state_dict(Head(width=400), state)
    for each in (ensemble, rebuilt, pickle.loads(pickle.dumps(ensemble))):
        assert memories(member.net[0].weight for member in each.members) == 1
        assert each(X).equal(ensemble(X))
    ours = ensemble.members[0].net[0].weight, estimator.best_weights["net.0.weight"]
    assert memories([model.net[0].weight, *ours]) == 3

    first, *copies = (pickle.loads(pickle.dumps(member)) for member in ensemble.members)
    state = type(ensemble)(first, copies, "").state_dict()
    state["members.1.net.0.weight"] = torch.zeros(400, 6)
    rebuilt.load_state_dict(state)
    assert [bool(member.net[0].weight.any()) for member in rebuilt.members] == [True, False, True]


def test_a_layer_under_no_grad_is_as_frozen_as_any(tmp_path):
    def run(change):
        estimator = GeneralizationEstimator(folds=2, restore_best=True, ensemble=True)
        loop = trainer(estimator, epochs=1)
        loop.fit(Head(change), loader(X, Y, batch_size=10))
        loop.save_checkpoint(tmp_path / "last.ckpt")
        return curve(estimator)

    assert distance(run(None), run("leaves no_grad")) < 1e-5
    saved = torch.load(tmp_path / "last.ckpt")
    found = [leaf for path, leaf in walk(saved) if path[-1] == "net.0.weight"]
    assert memories(leaf for leaf in found if isinstance(leaf, torch.Tensor)) == 1


def test_frozen_weights_are_charged_once_and_advised_on():
    model = Model(mlp(6, 200, 200, 1), optimizer=ADAM)
    model.net[2].requires_grad_(False)
    estimator = fit(model, loader(X, Y), "folds", epochs=1, folds=2, max_memory="400kB")
    assert "run stacked, as one traced" in estimator._result.description
    assert "far cheaper" in estimator._result.description
