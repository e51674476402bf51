from pathlib import Path

import pytest
import torch

from benchmarks.paper.experiments import SmoothedReLU, load

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"
TEXT = """\
title: Régression
repetitions: 2
shared: {steps: 3, noise_std: 0, first_lr: 0.001, upper_lr: 0.2}
panels:
  - {title: deep, depth: 3}
  - {title: long, steps: 9}
"""


def read(tmp_path, content):
    path = tmp_path / "experiment.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load(path)


@pytest.mark.parametrize(
    ("name", "repetitions", "steps", "noise_std", "varied", "values"),
    [
        ("depth", 120, 70, 0.5, "depth", [2, 3, 5] * 2),
        ("depth_noiseless", 80, 60, 0, "feature_law", ["gaussian"] * 3 + ["t10"] * 3),
        ("multi_index", 120, 70, 0.5, "features", [600, 300, 150]),
        ("multi_index_noiseless", 80, 60, 0, "features", [600, 300, 150]),
        ("width", 30, 50, 0.5, "width", [30, 60, 150]),
        ("activation", 120, 50, 0, "activation", ["relu", "smoothed_relu"] * 2),
        ("step_size", 120, 70, 0.5, "upper_lr", [2, 2, 2, 0.2]),
    ],
)
def test_shipped_files_hold_the_papers_settings(
    name, repetitions, steps, noise_std, varied, values
):
    experiment = load(CONFIGS / f"{name}.yaml")
    assert experiment.repetitions == repetitions
    assert {(c.samples, c.steps, c.noise_std) for c in experiment.cases} == {
        (300, steps, noise_std)
    }
    assert [getattr(case, varied) for case in experiment.cases] == values


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("0.001", "1e-3"),
    ],
    ids=["plain", "bom", "utf-16", "crlf", "exponent"],
)
def test_ways_of_saving_a_file_agree(tmp_path, content):
    experiment = read(tmp_path, content)
    assert experiment.title == "Régression"
    assert [(case.rates, case.steps) for case in experiment.cases] == [
        ([0.001, 0.2, 0.2], 3),
        ([0.001, 0.2], 9),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "setting: value"),
        (TEXT.encode("cp1252"), "save the file as UTF-8"),
        (TEXT.replace("depth", "layers"), "unknown setting `layers`; choose from"),
        (TEXT.replace("noise_std: 0, ", ""), "`noise_std` is missing"),
        (TEXT.replace("steps: 9", "steps: 2.5"), "`steps` must be a positive whole number"),
        (TEXT.replace("0.001", "fast"), "`first_lr` must be a number"),
        (TEXT.replace("0.001", "0,001"), "decimal point"),
        (TEXT.replace("depth: 3", "activation: tanh"), "must be one of sigmoid"),
        (TEXT.replace("depth: 3", "activation: relu"), "set `state_evolution: false`"),
        (TEXT.replace("depth: 3", "depth: 1"), "`depth` must be at least 2"),
        (TEXT.replace("long, steps: 9", "deep, depth: 3"), "appears twice"),
    ],
)
def test_mistakes_name_the_file_and_the_remedy(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"(?s)experiment\.yaml: .*{message}"):
        read(tmp_path, content)


def test_smoothed_relu_is_the_papers():
    values = SmoothedReLU()(torch.tensor([-1.0, 0.5, 1.0, 3.0]))
    assert values.tolist() == [0, 0.125, 0.5, 2.5]
