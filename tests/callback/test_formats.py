"""Checkpoints of every released format still resume.

``python -m tests.callback.test_formats`` writes the fixtures of a new format, and never overwrites.
"""

from functools import partial

import pytest
import torch

from tests.support import (
    ADAM,
    ROOT,
    SGD,
    Model,
    any_regime,
    curve,
    distance,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import GeneralizationEstimator
from torch_gen_est.engine.checkpoint import FORMAT

FIXTURES = ROOT / "tests" / "fixtures"
MOMENTUM = partial(SGD, lr=0.03, momentum=0.5)
RUNS = {
    "folds": (ADAM, {"method": "auto", "folds": 2, "restore_best": True}),
    "recursion": (MOMENTUM, {"method": "onsager", "blocks": 3, "tracked_rows": 8}),
    "tangents": (MOMENTUM, {"method": "onsager"}),
    "paper": (MOMENTUM, {"method": "paper"}),
}


def run(name, epochs, path=None, **changes):
    optimizer, arguments = RUNS[name]
    estimator = GeneralizationEstimator(**{**arguments, **changes})
    data = loader(*torch.load(FIXTURES / "rows.pt"), batch_size=8)
    fitting = trainer(estimator, epochs=epochs)
    fitting.fit(Model(mlp(12, 2, 1), optimizer=optimizer), data, ckpt_path=path)
    return estimator, fitting


@any_regime
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", RUNS)
def test_a_fixture_resumes_to_the_uninterrupted_curve(name, version):
    path, changes = FIXTURES / f"format{version}-{name}.ckpt", {}
    resumed = run(name, 6, path)[0]
    if name == "folds":  # The loader keeps its order, so the saved rows are in the data set's.
        state = torch.load(path)["callbacks"][resumed.state_key]
        changes["folds"] = state["methods"]["estimators"]["folds"]["assignment"]
    assert distance(curve(resumed), curve(run(name, 6, **changes)[0])) < 1e-4


if __name__ == "__main__":
    if not (FIXTURES / "rows.pt").exists():
        torch.save(regression(16, 12), FIXTURES / "rows.pt")
    for name in RUNS:
        if not (path := FIXTURES / f"format{FORMAT}-{name}.ckpt").exists():
            run(name, 2)[1].save_checkpoint(path)
