"""The two benchmark commands, at small sizes."""

from dataclasses import replace
from functools import partialmethod

import matplotlib.image
import numpy as np
import pytest

from benchmarks import theory as targets
from benchmarks.paper import curves, summary
from benchmarks.paper.__main__ import main
from benchmarks.paper.estimation import fit
from benchmarks.paper.experiments import Case
from benchmarks.paper.training import train

SMALL = replace(targets.PAPER, samples=100, features=200, width=3, steps=5)
EXPERIMENT = """\
title: Small
repetitions: 3
methods: [paper, onsager]
movement: true
shared: {steps: 5, samples: 100, features: 200, width: 3, noise_std: 0.5, first_lr: 2}
panels:
  - {title: stable, upper_lr: 0.2}
  - {title: kinked, upper_lr: 0.1, activation: relu, state_evolution: false}
  - {title: unstable, upper_lr: 1e12}
"""


def cells(table):
    header, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
    return {tuple(row[:2]): dict(zip(header, row, strict=True)) for row in rows}


def percent(cell):
    return float(cell.split("%")[0])


def test_the_callbacks_onsager_matrices_approach_the_state_evolutions():
    _, *rows = targets.onsager((100, 1600), runs=3, particles=100_000, steps=5, base=SMALL)
    small, large = (percent(row[-1]) for row in rows)
    assert large < small / 2
    assert large < 10


def test_the_other_targets_are_measured(monkeypatch):
    monkeypatch.setattr(Case, "predict", partialmethod(Case.predict, particles=5000))
    _, row = targets.accuracy([(400, 400, 2, 30)], [20_000], SMALL)
    assert all(0 < percent(cell) < 5 for cell in row[5:9])
    _, *rows = targets.large_rates(runs=10, seeds=2, base=replace(SMALL, first_lr=0.2))
    for _, _, test_error in rows:
        least, most = map(percent, test_error.split(" to "))
        assert 0 < least < most < 15
    _, few, many = targets.population((1, 64), runs=1, base=SMALL)
    assert all(float(b) < float(a) / 3 for a, b in zip(few[1:], many[1:], strict=True))
    _, predicted, *trained = targets.speed(SMALL, runs=2)
    assert [row[0] for row in trained] == ["2 runs, 2000 test rows", "2 runs, 2 test rows"]
    assert predicted[2].endswith("GB")


def test_the_estimate_and_the_truth_come_from_the_same_run():
    run = train(SMALL.net(), SMALL.data(), SMALL.samples, SMALL.rates, SMALL.steps, seed=3)
    history = fit(SMALL, "paper", seed=3).history
    np.testing.assert_allclose(history["est_train_error"], run.train_error, rtol=1e-4)


@pytest.mark.sees_no_correction
def test_one_command_draws_tabulates_and_resumes(tmp_path, monkeypatch):
    config = tmp_path / "small.yaml"
    config.write_text(EXPERIMENT)
    command = [str(config), "--out", str(tmp_path), "--repetitions", "paper"]
    main(command)
    assert matplotlib.image.imread(tmp_path / "paper_small.png").std() > 0
    table = (tmp_path / "paper_small.md").read_text()
    rows = cells(table)
    for source, runs in {"paper": "3", "onsager": "3", "theory": "1"}.items():
        stable = rows["stable, gaussian", source]
        assert (stable["Runs"], stable["Blown up"]) == (runs, "0")
        assert abs(percent(stable["Largest gap"])) < 25  # Three runs of 100 rows: 8% of noise.
        assert rows["unstable, gaussian", source]["Blown up"] == runs

    assert ("kinked, gaussian", "theory") not in rows

    fitted = []
    monkeypatch.setattr(curves, "fit", lambda *run: fitted.append(run[1]) or fit(*run))
    main([*command, "--recompute", "onsager"])
    assert fitted == ["onsager"] * 9
    assert (tmp_path / "paper_small.md").read_text() == table


def test_gaps_pair_the_runs_that_survive():
    truth = np.array([[1.0, 2.0], [1.0, 2.0], [9.0, 9.0]])
    estimate = np.array([[1.1, 2.0], [1.3, 2.2], [9.0, np.nan]])
    sources = {"measured": {"test_error": truth}, "paper": {"test_error": estimate}}
    row = cells(summary.table({SMALL: sources}))["Section 6.2, gaussian", "paper"]
    assert row["Blown up"] == "1"
    assert (row["Largest gap"], row["Last gap"]) == ("+20.0% +- 10.0%", "+5.0% +- 5.0%")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--repetitions", "0"], "a positive integer or 'paper'"), (["absent.yaml"], "absent.yaml")],
)
def test_bad_command_lines_are_explained(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err
