"""The picture of a run."""

from typing import TYPE_CHECKING

import numpy as np

from torch_gen_est.algorithms.intervals import error_interval
from torch_gen_est.engine.history import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_history(history: History, ax: "Axes | None" = None) -> "Axes":
    """Draw the training error, the estimate with its 95% interval, and the best step."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as missing:
            raise ImportError("plot() needs matplotlib: pip install matplotlib") from missing
        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    steps = history.steps
    train, test, error = (
        np.array(history.columns[name]) for name in ("train_error", "test_error", "test_error_se")
    )
    marker = "o" if len(steps) == 1 else None
    ax.plot(steps, train, color="0.45", marker=marker, label="training error")
    ax.plot(steps, test, color="C0", marker=marker, label="estimated test error")
    last = history.latest
    folds, positive = (last.folds, last.positive) if last else (None, False)
    rows = zip(test.tolist(), error.tolist(), history.columns["gap"], strict=True)
    bounds = (error_interval(mean, se, folds, 0.95, positive, gap) for mean, se, gap in rows)
    low, high = zip(*bounds, strict=True)
    ax.fill_between(steps, low, high, color="C0", alpha=0.18, lw=0, label="95% interval")
    if history.best:
        step = history.best.step
        ax.axvline(step, color="C3", linestyle=":", label=f"best step ({step})")
    ax.set(xlabel="optimizer step", ylabel="error")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax
