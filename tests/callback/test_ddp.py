"""Two gloo ranks on loopback against one process on the same global batches."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.callback.ddp_runs import CASES, run_alone
from tests.support import ROOT, distance


def launch(strategy, *cases):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    environment["PL_GLOBAL_SEED"] = "0"  # The sampler's seed, which other tests may have set.
    command = [sys.executable, "-m", "tests.callback.ddp_runs", strategy, *cases]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr


def check(case):
    first, second = (json.loads(Path(f"{case}-{rank}.json").read_text()) for rank in (0, 1))
    assert first == second, case
    alone = run_alone(case)
    assert first["method"] == alone["method"], case
    assert first["history"]["step"] == alone["history"]["step"], case
    for key in ("est_test_error", "est_train_error"):
        assert distance(first["history"][key], alone["history"][key]) < 1e-3, case
    return first


def test_ddp():
    launch("ddp", *CASES)
    results = {case: check(case) for case in CASES}
    assert len(results["stopping"]["history"]["step"]) < CASES["stopping"].epochs
    padded = results["padded"]
    assert padded["history"]["est_train_error"][-1] == pytest.approx(padded["train_error"])


def test_ddp_spawn():
    launch("ddp_spawn", "stopping")
    check("stopping")
