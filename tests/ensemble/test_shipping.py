"""An ensemble leaves the process that trained it: by a checkpoint, its state or an export."""

from argparse import Namespace

import lightning as L
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from tests.support import ADAM, ROOT, Model, loader, mlp, regression, trainer
from torch_gen_est import Ensemble, EstimateWarning, GeneralizationEstimator
from torch_gen_est.base.format import FORMAT

FIXTURES = ROOT / "tests" / "fixtures"
STATE = FIXTURES / "format3-ensemble-state.pt"  # The state, and what the live ensemble gave.
X, Y = regression(32, 4)
GROUPS = (torch.arange(32) ** 2 // 50).tolist()


class TwoInputs(Model):
    def __init__(self):
        super().__init__(mlp(4, 3, 1), optimizer=lambda weights: ADAM(weights, lr=0.5))
        self.net[0].requires_grad_(False)

    def forward(self, first, second=None):
        return self.net(torch.cat([first, second], 1))

    def training_step(self, batch, batch_idx):
        return F.mse_loss(self(*batch[:2]), batch[2])

    def on_save_checkpoint(self, checkpoint):
        checkpoint["settings"] = Namespace(folder=ROOT)  # ``weights_only`` refuses these classes.


def train(*callbacks, epochs, **arguments):
    start = {"ensemble": lambda copy: copy.net[2].reset_parameters()}
    estimator = GeneralizationEstimator(folds=2, groups=GROUPS, **start, **arguments)
    run = trainer(estimator, *callbacks, epochs=epochs)
    run.fit(TwoInputs(), loader(*X.split(2, 1), Y, batch_size=16))
    return estimator, run


def from_checkpoint(model, source):
    if torch.__version__ < "2.10" and not isinstance(source, dict):
        source = torch.load(source, weights_only=False)
    return Ensemble.from_checkpoint(model, source)


@torch.no_grad()
def values(ensemble):
    return ensemble(*X.split(2, 1)), ensemble.predict_interval(X.split(2, 1), 0.8)


def test_the_best_ensemble_ships_as_a_checkpoint_a_state_and_a_graph_of_torchs_own_operations():
    estimator, run = train(epochs=3, restore_best=True, monitor="est_test_error", mode="max")
    assert estimator.best_step < 6  # The highest error is not the last.
    ensemble = estimator.ensemble()
    run.save_checkpoint("fit.ckpt")
    assert_close(values(from_checkpoint(TwoInputs(), "fit.ckpt")), values(ensemble))

    state = safetensors.torch.load(safetensors.torch.save(ensemble.state_dict()))
    assert_close(values(Ensemble.from_state_dict(TwoInputs(), state)), values(ensemble))

    example, batch = (X[:4, :2].clone(), X[:4, 2:].clone()), torch.export.Dim("batch")
    shapes = {"first": {0: batch}, "second": {0: batch}}
    program = torch.export.export(ensemble.interval_module(0.8), example, dynamic_shapes=shapes)
    assert_close(program.module()(*X.split(2, 1)), values(ensemble)[1])
    assert {getattr(node.target, "namespace", "aten") for node in program.graph.nodes} == {"aten"}

    mean = torch.export.export(ensemble, example, dynamic_shapes=(({0: batch}, {0: batch}),))
    assert_close(mean.module()(*X.split(2, 1)), values(ensemble)[0])


def test_a_checkpoint_between_estimates_has_the_predictions_of_its_own_weights():
    class Saves(L.Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.save_checkpoint(f"{trainer.global_step}.ckpt")

    estimator, _ = train(Saves(), epochs=2)
    assert estimator.history["step"] == [2, 4]
    assert_close(values(from_checkpoint(TwoInputs(), "4.ckpt")), values(estimator.ensemble()))
    between = from_checkpoint(TwoInputs(), "3.ckpt")
    assert between.members[0].net[0].weight is between.members[1].net[0].weight
    assert_close(values(between), values(between.calibrate(X.split(2, 1), Y)))


def test_a_released_checkpoint_loads_and_what_cannot_is_explained():
    def regressor():
        return Model(mlp(12, 2, 1))

    path, x = FIXTURES / "format2-ensemble.ckpt", torch.load(FIXTURES / "rows.pt")[0]
    ensemble = from_checkpoint(regressor(), path)
    expected = torch.load(FIXTURES / "format2-values.pt")["complete"][1]
    assert_close(ensemble(x), expected["mean"])
    assert_close(ensemble.predict_interval(x, 0.8), expected["interval"])
    with pytest.raises(ValueError, match="do not fit this Linear"):
        from_checkpoint(nn.Linear(12, 1), path)
    with pytest.raises(ValueError, match="holds no ensemble"):
        from_checkpoint(regressor(), FIXTURES / "format2-folds.ckpt")
    with pytest.raises(ValueError, match="from_state_dict"):
        from_checkpoint(regressor(), FIXTURES / "format2-ensemble-state.pt")

    [(key, state)] = torch.load(path)["callbacks"].items()
    with pytest.raises(ValueError, match="several estimators"):
        from_checkpoint(regressor(), {"callbacks": {key: state, key + "2": state}})
    with pytest.raises(ValueError, match="Upgrade"):
        from_checkpoint(regressor(), {"callbacks": {key: {"format": FORMAT + 1}}})
    later = {**state, "steps": 5, "history": {**state["history"], "best_weights": None}}
    with pytest.warns(EstimateWarning, match="weights of step 5"):
        stale = from_checkpoint(regressor(), {"callbacks": {key: later}})
    with pytest.raises(RuntimeError, match="predictions of step 4"):
        stale.predict_interval(x)


def test_a_closure_that_no_fit_has_checked_is_warned_of():
    model = Model(mlp(12, 2, 1))
    model.run = lambda x: model.net(x)
    with pytest.warns(EstimateWarning, match="run is a closure"):
        from_checkpoint(model, FIXTURES / "format2-ensemble.ckpt")


def test_a_state_of_format_3_loads_and_can_be_calibrated():
    saved = torch.load(STATE, weights_only=True)
    ensemble, x = Ensemble.from_state_dict(TwoInputs(), saved["state"]), saved["x"].split(2, 1)
    assert_close(ensemble.predict_interval(x, 0.8), saved["interval"])
    assert_close(ensemble.calibrate(x, saved["y"]).predict_interval(x, 0.8), saved["interval"])
    outer = nn.ModuleDict({"inner": ensemble})
    outer.load_state_dict(outer.state_dict())
    assert_close(ensemble(*x), saved["mean"])
