"""The plot of a run's errors against its optimizer steps."""

from typing import TYPE_CHECKING

import numpy as np

from torch_gen_est.algorithms.intervals import error_interval
from torch_gen_est.results.history import History, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_history(history: History, ax: "Axes | None" = None) -> "Axes":
    """Draw the training error, the estimate with its 95% interval, and the best step.

    If another value chooses the best step, it is drawn against an axis on the right.
    """
    if ax is None:
        ax = _new_axes()
    steps = history.steps
    train = np.array(history.columns["train_error"])
    test = np.array(history.columns["test_error"])
    marker = "o" if len(steps) == 1 else None  # A line through one point would be invisible.
    whose = ", your setting" if history.candidates else ""
    ax.plot(steps, train, color="0.45", marker=marker, label=f"training error{whose}")
    ax.plot(steps, test, color="C0", marker=marker, label=f"estimated test error{whose}")
    low, high = zip(*_intervals(history), strict=True)
    ax.fill_between(steps, low, high, color="C0", alpha=0.18, lw=0, label="95% interval")
    _draw_candidates(history, ax)
    monitor = history.monitor
    if monitor.name in history.columns and monitor.name not in ("test_error", "train_error"):
        name = monitor.key.replace("$", r"\$")  # Matplotlib reads text between two as a formula.
        right = ax.twinx()
        right.plot(steps, history.columns[monitor.name], color="C1", marker=marker)
        right.set_ylabel(name, color="C1")
        right.tick_params(axis="y", colors="C1")
    if history.best:
        step = history.best.step
        ax.axvline(step, color="C3", linestyle=":", label=f"best step ({step})")
    ax.set(xlabel="optimizer step", ylabel="error")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax


def _draw_candidates(history: History, ax: "Axes") -> None:
    """Draw each candidate's estimate, and mark the winner. Those that diverge leave the frame."""
    best, top = history.best, ax.get_ylim()[1]
    if not (best and history.candidates):
        return
    for place, own in enumerate(history.candidates[1:]):
        name = None if place else "other candidates"
        errors = np.minimum(own.columns["test_error"], 2 * abs(top))
        ax.plot(own.steps, errors, color="C0", lw=0.6, alpha=0.45, label=name)
    winner = history.candidates[best.candidate]
    name = f"winner: {label(history.settings[best.candidate])}"
    marks = [winner.steps.index(best.step)]
    ax.plot(winner.steps, winner.columns["test_error"], "C2o-", markevery=marks, label=name)
    bottom = min(ax.dataLim.y0, best.values["test_error"])
    ax.set_ylim(bottom - (top - bottom) / 20, top)


def _new_axes() -> "Axes":
    """Open a new figure. Matplotlib is imported only here, because it is optional."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as missing:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from missing
    _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    return ax


def _intervals(history: History) -> list[tuple[float, float]]:
    """Return the 95% interval at each step, for the method and the loss of the latest estimate."""
    latest = history.latest
    folds = latest.folds if latest else None
    positive = latest.positive if latest else False
    draws = latest.draws if latest else None
    columns = history.columns
    rows = zip(columns["test_error"], columns["test_error_se"], columns["gap"], strict=True)
    return [
        error_interval(error, standard_error, folds, 0.95, positive, gap, draws)
        for error, standard_error, gap in rows
    ]
