"""The examples and the configs, as a user would run them."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib as mpl
import pytest
from matplotlib.image import imread

from tests.support import ROOT

SHORT = ["--trainer.max_epochs=3"]


@pytest.fixture
def example(monkeypatch, capsys):
    mpl.use("agg")
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def number(label, text):
    return float(re.search(rf"{label}:? +([\d.]+)", text)[1])


@pytest.mark.sees_leak
@pytest.mark.sees_no_correction
def test_the_demo_stops_both_runs_early_near_the_true_error(example):
    # A copy of the demo with less patience keeps the test short.
    for folder in ("examples", "configs"):
        shutil.copytree(ROOT / folder, folder)
    for config in Path("configs").glob("*.yaml"):
        config.write_text(re.sub(r"patience: \d+", "patience: 3", config.read_text()))

    _, paper, diabetes = example(Path("examples/demo.py").resolve()).split("\n== ")
    for text, last_step in ((paper, 70), (diabetes, 1500)):
        miss = number("estimated test error", text) - number("  true test error", text)
        assert abs(miss) < 2 * number("standard error", text)
        assert number("lowest at step", text) < number("Stopped after step", text) < last_step
    assert number("training error", paper) < number("  true test error", paper) / 3
    assert number("The stop cost", paper) < 1
    height, width, _ = imread("out/demo/curves.png").shape
    assert width > 2 * height
    for folder in ("out/algorithm1", "out/demo"):
        assert list(Path(folder).rglob("events.out.tfevents.*"))


def test_the_papers_setting_runs_from_its_config(example):
    example("cli.py", "fit", "--config", ROOT / "configs" / "algorithm1.yaml", *SHORT)
    (saved,) = Path("out/algorithm1").rglob("config.yaml")
    assert "method: paper" in saved.read_text()


def test_a_config_saved_on_windows_gives_the_same_run(example):
    text = (ROOT / "configs" / "demo.yaml").read_text()
    assert "0.001" in text
    edited = "\ufeff" + text.replace("0.001", "1e-3").replace("\n", "\r\n")
    Path("edited.yaml").write_bytes(edited.encode())
    assert example("demo.py", "--config", "edited.yaml", *SHORT) == example("demo.py", *SHORT)


def test_lightning_is_imported_only_for_the_callback_and_keeps_its_loggers_level():
    code = """
import logging, sys, torch_gen_est.theory
assert not {"lightning", "pytorch_lightning", "torch_gen_est.callback"} & set(sys.modules)
import lightning
logging.getLogger("lightning.pytorch").setLevel("ERROR")
from torch_gen_est import GeneralizationEstimator
lightning.Trainer(logger=False)
"""
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=ROOT, check=False, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "available" not in done.stderr
