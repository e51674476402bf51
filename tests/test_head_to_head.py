from dataclasses import replace

import numpy as np
import pytest

from benchmarks import head_to_head, tasks
from benchmarks.rivals import OUR_ENSEMBLE, OUR_STOP


@pytest.mark.parametrize("binary", [False, True])
def test_every_rival_runs_on_a_folder_of_data(tmp_path, capsys, binary):
    x = np.random.default_rng(0).normal(size=(900, 4))
    y = x[:, 0] + x[:, 3]
    np.savez(tmp_path / "toy.npz", X=x[:, :3], y=(y > 0).astype(int) if binary else y)
    figures = head_to_head.measure(replace(tasks.make_task("toy", 0, "Adam", tmp_path), epochs=3))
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
