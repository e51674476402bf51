"""Two gloo ranks on loopback, against one process on the same global batches."""

import json
import os
import subprocess
import sys

import pytest
import torch

from tests.engine.ddp_runs import CASES, LABELS, Interleaved, run_alone
from tests.many_folds import cross_validate_at_once
from tests.retraining import cross_validate
from tests.support import ROOT, Model, distance


@pytest.fixture(scope="module")
def result_of(tmp_path_factory):
    """Gives the result of a case, which must be the same on both ranks."""
    folder = tmp_path_factory.mktemp("ranks")
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    environment["PL_GLOBAL_SEED"] = "0"  # The sampler's seed, which other tests may have set.
    command = [sys.executable, "-m", "tests.engine.ddp_runs"]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr

    def read(case):
        first, second = (json.loads((folder / f"{case}-{rank}.json").read_text()) for rank in "01")
        assert first == second
        return first

    return read


def batches(case, result):
    """List the batches of both ranks together, for as many epochs as the run lasted."""
    sampler, epochs = Interleaved(range(case.rows), 2, 0, seed=0), []
    for epoch in range(len(result["history"]["step"])):
        sampler.set_epoch(epoch)
        epochs.append(torch.tensor(list(sampler)).split(24))
    return epochs


@pytest.mark.parametrize(
    "name",
    [
        "accumulated",
        "search",
        "padded",
        "black box",
        "onsager",
        "tangents",
        "paper",
        "auto",
        "all rows",
    ],
)
def test_two_ranks_give_the_estimate_of_one(result_of, name):
    both, alone = result_of(name), run_alone(name)
    assert both["method"] == alone["method"]
    assert both["history"].keys() == alone["history"].keys()
    for key, values in alone["history"].items():
        assert both["history"][key] == pytest.approx(values, rel=1e-3, abs=1e-4), key
    assert both["history"]["est_train_error"][-1] == pytest.approx(both["train_error"], rel=1e-5)


@pytest.mark.parametrize("name", ["stacked", "looped", "workers/stacked"])
@pytest.mark.sees_leak
def test_the_ranks_copies_are_retrainings(result_of, name):
    case, result = CASES[name.removeprefix("workers/")], result_of(name)
    folds, epochs = torch.tensor(result["folds"]), batches(case, result)
    expected = cross_validate(Model().net, *case.data(), folds, epochs, case.optimizer)
    assert distance(result["history"]["est_test_error"], expected) < 1e-3
    assert ("run stacked" in result["description"]) == ("stacked" in name)
    assert len(epochs) < 40


@pytest.mark.parametrize("name", ["onsager", "tangents"])
@pytest.mark.sees_no_correction
def test_the_ranks_correction_is_close_to_cross_validation(result_of, name):
    case, result = CASES[name], result_of(name)
    folds, epochs = torch.arange(case.rows) % 20, batches(case, result)
    expected = cross_validate_at_once(Model().net, *case.data(), folds, epochs, case.optimizer)
    assert distance(result["history"]["est_test_error"], expected) < 0.1


def test_training_with_batch_norm_and_dropout_is_unchanged(result_of):
    assert result_of("batch norm")["weights"] == result_of("plain")["weights"]


def test_ranks_that_bring_their_own_rows(result_of):
    for result in map(result_of, ("shards", "sampler")):
        assert result["history"]["est_train_error"][-1] == pytest.approx(result["train_error"])
    folds = torch.tensor(result_of("shards")["folds"])
    assert all(len(folds[label == LABELS].unique()) == 1 for label in LABELS.unique())
