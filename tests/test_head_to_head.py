from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks import head_to_head, tasks
from benchmarks.rivals import OUR_ENSEMBLE, OUR_STOP


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.sees_leak
def test_every_rival_runs_on_a_folder_of_data(tmp_path, capsys, binary):
    x = np.random.default_rng(0).normal(size=(900, 201))
    y = x.sum(1)  # With so many features, the training rows are fitted far better than new ones.
    np.savez(tmp_path / "toy.npz", X=x[:, :200], y=(y > 0).astype(int) if binary else y)
    task, adam = tasks.make_task("toy", 0, "Adam", tmp_path), partial(torch.optim.Adam, lr=0.004)
    figures = head_to_head.measure(replace(task, optimizer=adam, lr=0.004, epochs=3))
    assert np.isfinite(list(figures.values())).all()
    # The error still falls, so the stop keeps the last epoch of an unchanged run.
    assert figures["Excess", OUR_STOP] == pytest.approx(0, abs=1e-6)
    assert figures["Excess", OUR_ENSEMBLE] != pytest.approx(0, abs=1e-6)
    assert 0.84 < figures["Coverage", "predict_set" if binary else "predict_interval"] < 0.98

    results = {key: np.full((1, 2), float(value)) for key, value in figures.items()}
    results["Excess", OUR_ENSEMBLE] = np.array([[0.01, 0.03]])
    head_to_head.details(results, ["toy"])
    head_to_head.summary({"Adam": results})
    assert "| at most 0% | 2.0% ± 1.0%, MISSED |" in capsys.readouterr().out
