"""The callback's estimate against the true test error on real data.

python -m benchmarks.accuracy [FOLDER]

Coverage is how often the true test error lies in the band: within two standard errors, over all
epochs or at the stop; or in ``error_interval(0.95)`` at the stop.
"""

import torch

from benchmarks import tables, tasks
from benchmarks.runs import Supervised, Truth, loader, train
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError
from torch_gen_est.engine.options import MethodName


def measure(task: tasks.Task) -> tasks.Figures:
    figures = {}
    for method in ["auto"] if task.batch else ["onsager", "auto"]:
        try:
            figures |= {(name, method): value for name, value in fit(task, method).items()}
        except UnsupportedSetupError as error:
            print(f"{task.name}, seed {task.seed}: {error}")
    return figures


def fit(task: tasks.Task, method: MethodName) -> dict[str, float]:
    estimator = GeneralizationEstimator(method, restore_best=True)
    truth, data = Truth(task.x_test, task.y_test), loader(task.x, task.y, task.batch, task.seed)
    module = Supervised(task.net, task.optimizer, task.loss)
    train(module, data, task.epochs, estimator, truth)
    true, kept = torch.tensor(truth.errors), task.test_error(module)
    estimate, error = (
        torch.tensor(estimator.history[key]) for key in ("est_test_error", "est_test_error_se")
    )
    covered = ((estimate - true).abs() <= 2 * error).float()
    low, high = estimator.error_interval(0.95)
    return {
        "Curve error": tasks.curve_error(estimate, true),
        "Excess at the stop": tasks.excess(kept, true),
        "Two standard errors cover": float(covered.mean()),
        "They cover at the stop": float(covered[estimate.nan_to_num(torch.inf).argmin()]),
        "error_interval covers": low <= kept <= high,
    }


if __name__ == "__main__":
    arguments = tasks.command_line(__doc__, seeds=4)
    for training in arguments.training:
        results = tasks.measure_all(measure, training, arguments)
        for method in dict.fromkeys(method for _, method in results):
            rows = {name: values for (name, of), values in results.items() if of == method}
            tables.by_set(f'{training}, "{method}"', arguments.sets, rows)
