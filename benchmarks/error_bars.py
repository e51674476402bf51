"""How often each kind of interval holds the truth, and how wide it is."""

import math

import torch
from torchmetrics import AUROC, Accuracy, MeanAbsoluteError, Metric, R2Score

from benchmarks.rivals import Rivals, train
from benchmarks.tasks import Figures, Task
from torch_gen_est import UnsupportedSetupError
from torch_gen_est.results.search import Candidate

COVERAGE = 0.9  # It is asked of prediction intervals and sets. All other intervals are for 0.95.


def measure(rivals: Rivals) -> Figures:
    return of_predictions(rivals) | of_errors(rivals) | of_metrics(rivals) | of_differences(rivals)


def of_predictions(rivals: Rivals) -> Figures:
    """An interval's width is in standard deviations of the target, and a set's in classes."""
    x, y, ensemble = rivals.task.x_test, rivals.task.y_test, rivals.with_copies.tracker.ensemble()
    if y.is_floating_point():
        low, high = ensemble.predict_interval(x, COVERAGE)
        return _figures("predict_interval", (low <= y) & (y <= high), high - low)
    figures = {}
    for name, by_class in (("predict_set", False), ("predict_set, by class", True)):
        sets = ensemble.predict_set(x, COVERAGE, by_class=by_class)
        covered = sets.gather(1, y[:, None])[:, 0].float()
        figures |= _figures(name, covered, sets.sum(1))
        rarest = min(y.unique().tolist(), key=lambda label: int((y == label).sum()))
        figures["Coverage", f"{name}: the rarest class"] = float(covered[y == rarest].mean())
    return figures


def of_errors(rivals: Rivals) -> Figures:
    """The intervals of ``summary`` for the error. Their width is over the true error."""
    task, figures = rivals.task, {}
    runs = {"default": rivals.stop, "ensemble=True": rivals.with_copies, "search": rivals.searched}
    if task.batch is None:  # The Onsager method is for SGD.
        try:
            runs["onsager"] = train(task, rivals.rows, method="onsager")
        except UnsupportedSetupError as error:
            print(f"{task.name}, seed {task.seed}: {error}")
    for name, run in runs.items():
        summary = run.tracker.summary()
        truths = {"test_error": task.test_error(run.kept)}
        if "ensemble_test_error" in summary:
            truths["ensemble_test_error"] = task.test_error(run.tracker.ensemble())
        for key, truth in truths.items():
            (value, low, high), label = summary[key], f"{key}, {name}"
            figures |= _figures(label, low <= truth <= high, (high - low) / truth)
            figures["Bias", label] = value / truth - 1
    return figures


def of_metrics(rivals: Rivals) -> Figures:
    """The intervals of ``summary`` for metrics, with widths in each metric's own units."""
    task, figures = rivals.task, {}
    run = train(task, rivals.rows, metrics=_metrics(task))
    summary = run.tracker.summary()
    with torch.no_grad():
        output = run.kept(task.x_test)
    prediction = output[:, 0] if task.y.is_floating_point() else output.softmax(1)
    for name, metric in _metrics(task).items():
        truth = float(metric(prediction, task.y_test.flatten()))
        _, low, high = summary[f"test_{name}"]
        figures |= _figures(f"test_{name}", low <= truth <= high, high - low)
    return figures


def of_differences(rivals: Rivals) -> Figures:
    """The intervals of ``candidates``, with widths over the chosen candidate's true error."""
    best, *others = rivals.searched.tracker.candidates().values()
    lowest = _true_error(rivals, best)
    found = [
        (own.low, _true_error(rivals, own) - lowest, own.high)
        for own in others
        if not math.isnan(own.error)
    ]
    low, truth, high = torch.tensor(found).T
    figures = _figures("compare", (low <= truth) & (truth <= high), (high - low).median() / lowest)
    figures["Verdicts", "Told apart from the best"] = float((low > 0).float().mean())
    figures["Verdicts", "Told apart, but better"] = float(((low > 0) & (truth < 0)).float().mean())
    return figures


def _true_error(rivals: Rivals, candidate: Candidate) -> float:
    """That of a separate fit with the candidate's settings, at its best step."""
    task, settings = rivals.task, candidate.settings
    epochs = candidate.best_step // math.ceil(len(task.x) / (task.batch or len(task.x)))
    return float(rivals.truths[settings["lr"], settings["weight_decay"]][epochs - 1])


def _metrics(task: Task) -> dict[str, Metric]:
    if task.y.is_floating_point():
        return {"mae": MeanAbsoluteError(), "r2": R2Score()}
    classes = task.net[-1].out_features
    metrics: dict[str, Metric] = {"accuracy": Accuracy("multiclass", num_classes=classes)}
    if classes == 2:
        metrics["auroc"] = AUROC("multiclass", num_classes=2)
    return metrics


def _figures(name: str, covered: object, width: object) -> Figures:
    means = (float(torch.as_tensor(values).float().mean()) for values in (covered, width))
    return dict(zip([("Coverage", name), ("Width", name)], means, strict=True))
