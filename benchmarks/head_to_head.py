"""Our stop and our ensemble against the other ways to get a final model; and their error bars.

python -m benchmarks.head_to_head [FOLDER]

Excess is the final model's test error over that of the best epoch of the all-rows run. Curve
error is against that run too. Time is process time on one thread, over a plain run of the budget.
Means are over data sets, and standard errors are those of the seeds.
"""

import math
from collections.abc import Sequence

import numpy as np

from benchmarks import tables, tasks
from benchmarks.rivals import OUR_ENSEMBLE, OUR_STOP, Rivals, train
from torch_gen_est import UnsupportedSetupError

Results = dict[tuple[str, str], np.ndarray]
PREDICTIONS, ERRORS = 0.9, 0.95  # The coverage that is asked for.
TARGETS = {
    ("Excess", OUR_ENSEMBLE): (-math.inf, 0.0),
    ("Coverage", "predict_interval"): (0.88, 0.94),
    ("Coverage", "predict_set"): (0.88, 0.94),
    ("Coverage", "error_interval, default"): (0.9, 1.0),
    ("Coverage", "error_interval, folds"): (0.9, 1.0),
    ("Coverage", "error_interval, onsager"): (0.9, 1.0),
}


def measure(task: tasks.Task) -> tasks.Figures:
    rivals, figures = Rivals(task), {}
    for rival, (error, seconds, curve) in rivals.outcomes().items():
        figures["Excess", rival] = tasks.excess(error, rivals.truth)
        figures["Time", rival] = seconds / rivals.plain[-1]
        if curve is not None:
            figures["Curve error", rival] = tasks.curve_error(curve, rivals.truth)
    return figures | prediction_coverage(rivals) | error_coverage(rivals)


def prediction_coverage(rivals: Rivals) -> tasks.Figures:
    x, y = rivals.task.x_test, rivals.task.y_test
    if y.is_floating_point():
        low, high = rivals.ensemble.predict_interval(x, PREDICTIONS)
        name, covered = "predict_interval", (low <= y) & (y <= high)
    else:
        name = "predict_set"
        covered = rivals.ensemble.predict_set(x, PREDICTIONS).gather(1, y[:, None])
    return {("Coverage", name): float(covered.float().mean())}


def error_coverage(rivals: Rivals) -> tasks.Figures:
    """Whether the interval holds the test error of the one model that each method stops at."""
    task, figures = rivals.task, {}
    runs = {"default": rivals.stop, "folds": rivals.with_copies}
    if task.batch is None:  # The Onsager method is for SGD.
        try:
            runs["onsager"] = train(task, rivals.rows, method="onsager")
        except UnsupportedSetupError as error:
            print(f"{task.name}, seed {task.seed}: {error}")
    for name, run in runs.items():
        low, high = run.tracker.error_interval(ERRORS)
        figures["Coverage", f"error_interval, {name}"] = low <= task.test_error(run.kept) <= high
    return figures


def of(results: Results, quantity: str) -> dict[str, np.ndarray]:
    return {label: values for (kind, label), values in results.items() if kind == quantity}


def details(results: Results, names: Sequence[str]) -> None:
    excess = of(results, "Excess")
    rows = {
        rival: [
            tables.cell(values),
            tables.cell(values - excess[OUR_STOP]),
            tables.cell(values - excess[OUR_ENSEMBLE]),
            tables.cell(results.get(("Curve error", rival))),
            tables.cell(results["Time", rival], ".1f"),
        ]
        for rival, values in excess.items()
    }
    header = "Final model", "Excess", "Over our stop", "Over our ensemble", "Curve error", "Time"
    tables.table(header, rows)
    tables.by_set("Excess", names, excess)
    coverage = {
        label: [_pooled(values), *map(tables.cell, values)]
        for label, values in sorted(of(results, "Coverage").items())
    }
    tables.table(["Coverage", "Mean", *names], coverage)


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


def _pooled(values: np.ndarray) -> str:
    """Over the data sets that the figure applies to."""
    return tables.cell(values[~np.isnan(values).all(1)])


if __name__ == "__main__":
    arguments, by_training = tasks.command_line(__doc__, seeds=5), {}
    for training in arguments.training:
        by_training[training] = tasks.measure_all(measure, training, arguments)
        print(f"\n## {training}")
        details(by_training[training], arguments.sets)
    print(f"\n## Summary: {len(arguments.sets)} data sets, {arguments.seeds} seeds")
    summary(by_training)
