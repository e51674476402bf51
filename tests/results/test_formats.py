"""Checkpoints of every released format still resume.

``python -m tests.results.test_formats`` writes the fixtures of a new format, and never overwrites.
"""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import WeightAveraging
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.support import (
    ADAM,
    ROOT,
    SGD,
    Model,
    any_regime,
    curve,
    distance,
    mlp,
    trainer,
)
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError
from torch_gen_est.base.format import FORMAT
from torch_gen_est.formats import upgraded

FIXTURES = ROOT / "tests" / "fixtures"
X, Y = torch.load(FIXTURES / "rows.pt")
MOMENTUM = partial(SGD, lr=0.03, momentum=0.5)
RUNS = {
    "folds": (ADAM, {"method": "auto", "folds": 2, "restore_best": True}),
    "averaged": (ADAM, {"method": "folds", "folds": 2, "seed": 3}),
    "recursion": (MOMENTUM, {"method": "onsager", "blocks": 3, "tracked_rows": 8}),
    "tangents": (MOMENTUM, {"method": "onsager"}),
    "paper": (MOMENTUM, {"method": "paper"}),
}
SAVED_EPOCHS = 2


class RandomRows(TensorDataset):
    """Adds a little noise at each read, so that its rows are known by index and not stored."""

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 1e-6 * torch.rand(1), y


def run(name, epochs, path=None, **options):
    optimizer, arguments = RUNS[name]
    estimator = GeneralizationEstimator(**arguments)
    others, kind = ([WeightAveraging()], RandomRows) if name == "averaged" else ([], TensorDataset)
    fitting = trainer(estimator, *others, epochs=epochs, **options)
    model = Model(mlp(12, 2, 1), optimizer=optimizer)
    fitting.fit(model, DataLoader(kind(X, Y), 8), ckpt_path=path)
    return estimator, fitting


def fixtures(*names):
    paths = (FIXTURES / f"format{v}-{name}.ckpt" for name in names for v in range(1, FORMAT + 1))
    return [
        pytest.param(path.stem.split("-")[1], path, id=path.stem) for path in paths if path.exists()
    ]


def saved_state(path):
    return torch.load(path)["callbacks"][GeneralizationEstimator().state_key]


@any_regime
@pytest.mark.parametrize(("name", "path"), fixtures("recursion", "tangents", "paper"))
def test_onsager_resumes_to_the_uninterrupted_curve(name, path):
    assert distance(curve(run(name, 6, path)[0]), curve(run(name, 6)[0])) < 1e-4


@pytest.mark.parametrize(("name", "path"), fixtures("folds", "averaged"))
def test_the_folds_keep_their_history_and_go_on_as_from_a_new_checkpoint(name, path):
    resumed, saved = run(name, 6, path)[0], saved_state(path)
    for key, column in saved["history"]["columns"].items():
        assert resumed.history[f"est_{key}"][:SAVED_EPOCHS] == column.tolist()
    assert resumed.out_of_sample().fold.equal(saved["methods"]["estimators"]["folds"]["assignment"])
    if name == "averaged":  # A fit ends on its average, so a longer one would have gone otherwise.
        return
    assert distance(*(curve(e, "est_train_error") for e in (resumed, run(name, 6)[0]))) < 1e-4
    run(name, 3, path)[1].save_checkpoint("new.ckpt")
    assert distance(curve(resumed), curve(run(name, 6, "new.ckpt")[0])) < 1e-5


@pytest.mark.parametrize(
    ("name", "path"), [p for p in fixtures("folds", "averaged") if p.id < "format4"]
)
def test_the_saved_copies_and_their_optimizers_are_the_ones_that_train_on(name, path):
    """With the gradients clipped to nothing, only a copy's saved momentum moves it."""
    clipping = {"gradient_clip_val": 1e-20, "gradient_clip_algorithm": "value"}
    estimator, fitting = run(name, SAVED_EPOCHS + 1, path, **clipping)
    rows, saved = estimator.out_of_sample(), saved_state(path)
    assert estimator.best_step == fitting.global_step
    for fold, copy in enumerate(saved["methods"]["estimators"]["folds"]["copies"]):
        model = Model(mlp(12, 2, 1), optimizer=ADAM)
        model.load_state_dict(copy["model"])
        optimizer = model.configure_optimizers()
        optimizer.load_state_dict(copy["optimizer"])
        for step in range(saved["steps"], fitting.global_step):
            for parameter in model.parameters():
                parameter.grad = torch.zeros_like(parameter)
            optimizer.step()
            for mean, parameter in zip(copy.get("average", ()), model.parameters(), strict=False):
                mean.lerp_(parameter.detach(), 1 / (step + 1))
        for mean, parameter in zip(copy.get("average", ()), model.parameters(), strict=False):
            parameter.data = mean
        assert_close(rows.prediction[rows.fold == fold], model(X[rows.fold == fold]))


def test_a_newer_format_is_refused():
    with pytest.raises(UnsupportedSetupError, match="upgrade"):
        upgraded({"format": FORMAT + 1})


if __name__ == "__main__":
    for name in RUNS:
        if not (path := FIXTURES / f"format{FORMAT}-{name}.ckpt").exists():
            run(name, SAVED_EPOCHS)[1].save_checkpoint(path)
