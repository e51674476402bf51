"""Draw one experiment."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from benchmarks.paper.curves import MEASURED, THEORY, Curves, survivors
from benchmarks.paper.experiments import Case, Experiment

_COLORS = {MEASURED: "black", "paper": "#0072B2", "onsager": "#009E73", "folds": "#CC79A7"}
_THEORY_STYLE: dict[str, Any] = {"color": "#E69F00", "linestyle": "--", "linewidth": 1.4}
_LAWS = {"gaussian": "Gaussian", "t10": "t(10)"}
_LOG_SCALE_ABOVE = 20  # Ratio of the largest test error to the smallest, on a panel.


def draw(experiment: Experiment, curves: dict[Case, dict[str, Curves]], path: Path) -> None:
    """Save the experiment's figure at ``path``, in 256 colours to keep it small."""
    columns, rows = len(experiment.panels), len(experiment.feature_laws) + experiment.movement
    figure = Figure(figsize=(max(3.6 * columns, 9), 2.6 * rows + 1), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    cases = experiment.cases
    for axes, case in zip(grid.flat, cases, strict=False):
        _errors(axes, case, curves[case])
    for axes, law in zip(grid[:, 0], experiment.feature_laws, strict=False):
        axes.set_ylabel(f"Squared error, {_LAWS[law]} features")
    if experiment.movement:
        for axes, case in zip(grid[-1], cases, strict=False):
            _movement(axes, case, curves[case])
        grid[-1, 0].set_ylabel("Relative distance from start")
    for top, bottom, case in zip(grid[0], grid[-1], cases, strict=False):
        merged = f"\n({case.blocks} merged blocks)" if case.blocks else ""
        top.set_title(case.title + merged, fontsize=11)
        bottom.set_xlabel("Step")

    legend = {
        "test error": Line2D([], [], color="black"),
        "training error": Line2D([], [], color="grey"),
        **{
            f'"{method}" estimate': Line2D([], [], color=_COLORS[method])
            for method in experiment.methods
        },
    }
    if any(case.state_evolution for case in cases):
        legend["state evolution"] = Line2D([], [], **_THEORY_STYLE)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    runs = len(curves[cases[0]][MEASURED]["test_error"])
    figure.suptitle(f"{experiment.title}: mean and standard deviation of {runs} runs")
    figure.savefig(path, dpi=80)
    with Image.open(path) as image:
        indexed = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    indexed.save(path, optimize=True)


def _errors(axes: Axes, case: Case, curves: dict[str, Curves]) -> None:
    steps = np.arange(1, case.steps + 1)
    notes, heights = [], []
    for source, values in curves.items():
        errors = values["test_error"].astype(float)
        alive = survivors(errors)
        if source == THEORY:
            axes.plot(steps, errors[0], steps, values["train_error"][0], **_THEORY_STYLE)
            notes += [] if alive.all() else ["state evolution: diverges"]
            continue
        color = _COLORS[source]
        if not alive.all():
            notes.append(f"{source}: {(~alive).sum()} of {len(alive)} runs blew up (dotted)")
            axes.plot(steps, errors[~alive].T, color=color, linewidth=0.5, linestyle=":")
        if alive.any():
            mean, spread = errors[alive].mean(0), errors[alive].std(0)
            axes.plot(steps, mean, color=color)
            axes.fill_between(steps, mean - spread, mean + spread, color=color, alpha=0.15, lw=0)
            heights.append((mean + spread).max())
            if source == MEASURED:
                axes.plot(steps, values["train_error"][alive].mean(0), color="grey")

    truth = curves[MEASURED]["test_error"]
    least = truth.min(initial=np.inf, where=np.isfinite(truth))
    top = max(heights, default=np.inf)
    if top <= _LOG_SCALE_ABOVE * least < np.inf:
        axes.set_ylim(0, 1.05 * top)
    elif 0 < least < np.inf:
        axes.set_ylim(least / 4, min(4 * top, 1e4 * least))
        axes.set_yscale("log")
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    text = "\n".join(notes)
    axes.text(0.97, 0.96, text, ha="right", va="top", size=8, bbox=box, transform=axes.transAxes)


def _movement(axes: Axes, case: Case, curves: dict[str, Curves]) -> None:
    steps = np.arange(1, case.steps + 1)
    norms = np.array(case.initial_norms())
    for layer, distance in enumerate((curves[MEASURED]["distance"].mean(0) / norms).T, start=1):
        axes.plot(steps, distance, color=f"C{(layer + 1) % 10}", label=f"layer {layer}")
    if THEORY in curves:
        axes.plot(steps, curves[THEORY]["distance"][0] / norms, **_THEORY_STYLE)
    axes.legend(fontsize=8, frameon=False)
