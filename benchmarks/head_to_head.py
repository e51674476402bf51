"""Our stop and our ensemble against the other ways to get a final model; and their error bars.

python -m benchmarks.head_to_head [FOLDER]

Excess is the final model's test error over that of the best epoch of the all-rows run. Curve
error is against that run too. Time is process time on one thread, over a plain run of the budget.
Means and medians are over data sets, and standard errors are those of the seeds.
"""

import math
from collections.abc import Sequence

import numpy as np

from benchmarks import error_bars, tables, tasks
from benchmarks.rivals import OUR_BEST, OUR_ENSEMBLE, OUR_STOP, Rivals

Results = dict[tuple[str, str], np.ndarray]
ENSEMBLE_ERROR = "ensemble_test_error, ensemble=True"
TARGETS = {
    ("Excess", OUR_ENSEMBLE): (-math.inf, 0.0),
    ("Excess over our ensemble", OUR_BEST): (-math.inf, 0.0),
    ("Bias", ENSEMBLE_ERROR): (-0.05, 0.05),
    ("Coverage", "predict_interval"): (0.88, 0.94),
    ("Coverage", "predict_set"): (0.88, 0.94),
    ("Coverage", "predict_set, by class: the rarest class"): (0.88, 1.0),
    ("Coverage", "test_error, default"): (0.9, 1.0),
    ("Coverage", "test_error, ensemble=True"): (0.9, 1.0),
    ("Coverage", "test_error, search"): (0.9, 1.0),
    ("Coverage", "test_error, onsager"): (0.9, 1.0),
    ("Coverage", ENSEMBLE_ERROR): (0.9, 1.0),
    ("Coverage", "compare"): (0.9, 1.0),
    **{("Coverage", f"test_{name}"): (0.9, 1.0) for name in ("mae", "r2", "accuracy", "auroc")},
}


def measure(task: tasks.Task) -> tasks.Figures:
    rivals, figures = Rivals(task), {}
    for rival, (error, seconds, curve) in rivals.outcomes().items():
        figures["Excess", rival] = tasks.excess(error, rivals.truth)
        figures["Time", rival] = seconds / rivals.plain[-1]
        if curve is not None:
            figures["Curve error", rival] = tasks.curve_error(curve, rivals.truth)
    gain = figures["Excess", OUR_BEST] - figures["Excess", OUR_ENSEMBLE]
    return figures | {("Excess over our ensemble", OUR_BEST): gain} | error_bars.measure(rivals)


def of(results: Results, quantity: str) -> dict[str, np.ndarray]:
    return {label: values for (kind, label), values in results.items() if kind == quantity}


def details(results: Results, names: Sequence[str]) -> None:
    excess = of(results, "Excess")
    rows = {
        rival: [
            tables.cell(values),
            f"{np.median(values.mean(1)):.1%}",
            tables.cell(values - excess[OUR_STOP]),
            tables.cell(values - excess[OUR_ENSEMBLE]),
            tables.cell(results.get(("Curve error", rival))),
            tables.cell(results["Time", rival], ".1f"),
        ]
        for rival, values in excess.items()
    }
    header = ["Excess", "Median set", "Over our stop", "Over our ensemble", "Curve error", "Time"]
    tables.table(["Final model", *header], rows)
    tables.by_set("Excess", names, excess)
    for quantity, form in (("Coverage", ".1%"), ("Width", ".2f"), ("Bias", ".1%")):
        cells = {
            label: [_pooled(values, form), *(tables.cell(own, form) for own in values)]
            for label, values in sorted(of(results, quantity).items())
        }
        tables.table([quantity, "Mean", *names], cells)
    tables.by_set("Of the other eleven candidates", names, of(results, "Verdicts"))


def summary(by_training: dict[str, Results]) -> None:
    columns = [
        (f"{quantity}, {training}", of(results, quantity), form)
        for quantity, form in (("Excess", ".1%"), ("Time", ".1f"))
        for training, results in by_training.items()
    ]
    rows = {
        rival: [tables.cell(values[rival], form) for _, values, form in columns]
        for rival in columns[0][1]
    }
    tables.table(["Final model", *(title for title, _, _ in columns)], rows)
    verdicts = {}
    for key, (low, high) in TARGETS.items():
        bounds = f"at most {high:.0%}" if low == -math.inf else f"{low:.0%} to {high:.0%}"
        verdicts[": ".join(key)] = [bounds] + [
            _pooled(results[key]) + ("" if low <= tables.mean(results[key]) <= high else ", MISSED")
            if key in results
            else ""
            for results in by_training.values()
        ]
    tables.table(["Figure", "Target", *by_training], verdicts)


def _pooled(values: np.ndarray, form: str = ".1%") -> str:
    """Over the data sets that the figure applies to."""
    return tables.cell(values[~np.isnan(values).all(1)], form)


if __name__ == "__main__":
    arguments, by_training = tasks.command_line(__doc__, seeds=5), {}
    for training in arguments.training:
        by_training[training] = tasks.measure_all(measure, training, arguments)
        print(f"\n## {training}")
        details(by_training[training], arguments.sets)
    print(f"\n## Summary: {len(arguments.sets)} data sets, {arguments.seeds} seeds")
    summary(by_training)
