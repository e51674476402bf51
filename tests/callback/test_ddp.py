"""Two gloo ranks on loopback against one process on the same global batches."""

import json
import os
import re
import subprocess
import sys

import pytest
import torch

from tests.callback import ddp_black_box
from tests.callback.ddp_own_data import LABELS, X, Y
from tests.callback.ddp_runs import CASES, retrain, run_alone
from tests.support import ROOT, Model, curve, distance, fit, loader


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """The folder in which the ranks of "ddp" have left their results."""
    folder = tmp_path_factory.mktemp("ranks")
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    environment["PL_GLOBAL_SEED"] = "0"  # The sampler's seed, which other tests may have set.
    command = [sys.executable, "-m", "tests.callback.ddp_script"]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    (folder / "workers" / "stderr").write_text(done.stderr)
    return folder


@pytest.fixture(scope="module")
def workers(ranks):
    """The folder with the results and the warnings of "ddp_fork" and "ddp_spawn"."""
    return ranks / "workers"


def result_of(folder, case):
    first, second = (json.loads((folder / f"{case}-{rank}.json").read_text()) for rank in (0, 1))
    assert first == second, case
    return first


def check(folder, case):
    first, alone = result_of(folder, case), run_alone(case)
    assert first["method"] == alone["method"], case
    assert first["history"]["step"] == alone["history"]["step"], case
    for key in ("est_test_error", "est_train_error"):
        assert distance(first["history"][key], alone["history"][key]) < 1e-3, case
    return first


def test_ddp(ranks):
    results = {case: check(ranks, case) for case in CASES}
    assert len(results["stopping"]["history"]["step"]) < CASES["stopping"].epochs
    padded = results["padded"]
    assert padded["history"]["est_train_error"][-1] == pytest.approx(padded["train_error"])


@pytest.mark.sees_leak
@pytest.mark.parametrize("launched", ["ranks", "workers"], ids=["ddp", "ddp_spawn"])
def test_the_ranks_copies_are_retrainings(launched, request):
    result = result_of(request.getfixturevalue(launched), "stopping")
    assert distance(result["history"]["est_test_error"], retrain("stopping", result)) < 1e-3


@pytest.mark.sees_no_correction
@pytest.mark.parametrize("case", ["onsager", "tangents"])
def test_the_ranks_correction_is_close_to_cross_validation(ranks, case):
    result = result_of(ranks, case)
    assert distance(result["history"]["est_test_error"], retrain(case, result)) < 0.1


def test_black_boxes_and_their_validation(ranks):
    for case in ddp_black_box.CASES:
        both, alone = result_of(ranks, case), ddp_black_box.run(case, ranks=1)
        assert both["history"]["est_train_error"][-1] == pytest.approx(both["train_error"], 1e-5)
        for key in ("est_test_error", "est_val_loss", "est_val_worst", "est_val_batches"):
            assert distance(both["history"][key], alone["history"][key]) < 1e-3, (case, key)
        assert both["losses"] == pytest.approx(alone["losses"], abs=1e-3), case


def test_ddp_spawn(workers):
    check(workers, "stopping")


def test_ranks_that_bring_their_own_rows(ranks):
    for case in ("shards", "grouped shards", "sampler"):
        result = result_of(ranks, case)
        assert result["history"]["est_train_error"][-1] == pytest.approx(result["train_error"])
    for case in ("shards", "sampler"):
        assert result_of(ranks, case)["extra_batches"] == 0
    folds = torch.tensor(result_of(ranks, "grouped shards")["folds"])
    assert all(len(folds[label == LABELS].unique()) == 1 for label in LABELS.unique())
    for method in ("folds", "onsager"):
        alone = fit(Model(), loader(X[2:], Y[2:]), method, epochs=2)
        for key in ("est_test_error", "est_train_error"):
            both = result_of(ranks, f"all rows {method}")["history"][key]
            assert distance(both, curve(alone, key)) < 1e-3, method


@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_fork"])
def test_new_workers_know_that_the_weights_were_trained(workers, strategy):
    parts = re.findall(
        r"(.*?)End of the fit (\w+ \w+)", (workers / "stderr").read_text(), re.DOTALL
    )
    warned = {part: "trained before" in text for text, part in parts}
    assert not warned[f"during {strategy}"]
    assert warned[f"after {strategy}"]
