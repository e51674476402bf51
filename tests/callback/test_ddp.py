"""Two gloo ranks on loopback against one process on the same global batches."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.callback.ddp_own_data import LABELS, X, Y
from tests.callback.ddp_runs import CASES, run_alone
from tests.support import ROOT, Model, curve, distance, fit, loader


def launch(script, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    environment["PL_GLOBAL_SEED"] = "0"  # The sampler's seed, which other tests may have set.
    command = [sys.executable, "-m", f"tests.callback.{script}", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stderr


def result_of(case):
    first, second = (json.loads(Path(f"{case}-{rank}.json").read_text()) for rank in (0, 1))
    assert first == second, case
    return first


def check(case):
    first, alone = result_of(case), run_alone(case)
    assert first["method"] == alone["method"], case
    assert first["history"]["step"] == alone["history"]["step"], case
    for key in ("est_test_error", "est_train_error"):
        assert distance(first["history"][key], alone["history"][key]) < 1e-3, case
    return first


def test_ddp():
    launch("ddp_runs", "ddp", *CASES)
    results = {case: check(case) for case in CASES}
    assert len(results["stopping"]["history"]["step"]) < CASES["stopping"].epochs
    padded = results["padded"]
    assert padded["history"]["est_train_error"][-1] == pytest.approx(padded["train_error"])


def test_ddp_spawn():
    launch("ddp_runs", "ddp_spawn", "stopping")
    check("stopping")


def test_ranks_that_bring_their_own_rows():
    launch("ddp_own_data")
    for case in ("shards", "grouped shards", "sampler"):
        result = result_of(case)
        assert result["history"]["est_train_error"][-1] == pytest.approx(result["train_error"])
    assert result_of("shards")["extra_batches"] == result_of("sampler")["extra_batches"] == 0
    folds = torch.tensor(result_of("grouped shards")["folds"])
    assert all(len(folds[label == LABELS].unique()) == 1 for label in LABELS.unique())
    for method in ("folds", "onsager"):
        alone = fit(Model(), loader(X[2:], Y[2:]), method)
        for key in ("est_test_error", "est_train_error"):
            ranks = result_of(f"all rows {method}")["history"][key]
            assert distance(ranks, curve(alone, key)) < 1e-3, method


@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_fork"])
def test_new_workers_know_that_the_weights_were_trained(strategy):
    first, second = launch("ddp_second_fit", strategy).split("The second fit")
    assert "trained before" not in first
    assert "trained before" in second
