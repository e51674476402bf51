"""The estimate against the true test error on real data.

python -m benchmarks.accuracy FOLDER
"""

import warnings
from collections import defaultdict

import torch
from torch import Tensor

from benchmarks import tasks
from benchmarks.runs import Supervised, Truth, loader, quiet, train
from torch_gen_est import EstimateWarning, GeneralizationEstimator
from torch_gen_est.engine.options import Method

RUNS: list[tuple[str, Method]] = [("SGD", "onsager"), ("SGD", "auto"), ("Adam", "auto")]


def measure(task: tasks.Task, method: Method) -> Tensor:
    """Curve error, excess at the estimate's minimum, and how often two standard errors cover."""
    estimator, truth = GeneralizationEstimator(method), Truth(task.x_test, task.y_test)
    data = loader(task.x, task.y, task.batch, task.seed)
    train(Supervised(task.net, task.optimizer, task.loss), data, task.epochs, estimator, truth)
    true = torch.tensor(truth.errors)
    estimate, error = (
        torch.tensor(estimator.history[key]) for key in ("est_test_error", "est_test_error_se")
    )
    best = estimate.nan_to_num(torch.inf).argmin()
    covered = ((estimate - true).abs() <= 2 * error).float()
    scores = tasks.curve_error(estimate, true), tasks.excess(true[best], true)
    return torch.tensor([*scores, covered.mean(), covered[best]])


def row(label: str, values: Tensor) -> None:
    print(
        f"| {label} | " + " | ".join(f"{value:.1%}" for value in values.tolist()) + " |", flush=True
    )


if __name__ == "__main__":
    parser = tasks.parser(__doc__, seeds=4)
    parser.add_argument("--training", choices=["SGD", "Adam"], help="run only this optimizer")
    arguments = parser.parse_args()
    quiet()
    warnings.filterwarnings("ignore", ".*outside the regime", EstimateWarning)
    for training, method in RUNS:
        if arguments.training not in (None, training):
            continue
        print(f'\n{training}, method="{method}"')
        print(
            "| Data | Curve error | Excess at the stop | Coverage | At the stop |\n"
            + "|---" * 5
            + "|"
        )
        results = defaultdict(list)
        for task in tasks.tasks(arguments.folder, training, arguments.seeds):
            results[task.name].append(measure(task, method))
            if len(results[task.name]) == arguments.seeds:
                row(task.name, torch.stack(results[task.name]).mean(0))
        table = torch.stack([torch.stack(runs).mean(0) for runs in results.values()])
        row("median", table.quantile(0.5, dim=0))
        row("mean", table.mean(0))
