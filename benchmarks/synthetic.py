"""Accuracy that needs no data files: the paper's data, and the demo.

python -m benchmarks.synthetic [CASE ...]
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.runs import Supervised, Truth, independent, loader, mlp, run_cases, train
from benchmarks.speed import StepMeter
from tests.retraining import Batches, cross_validate
from torch_gen_est import GeneralizationEstimator

M, N, Q = 300, 600, 10
TEN_FOLDS = torch.arange(M) % 10


def unbiased() -> None:
    """Sigmoid, the paper's initial weights, rate 2 in the first layer and 0.2 in the last."""

    def optimizer(parameters: Any) -> SGD:  # Halved, as this loss has no half.
        first, last = parameters
        return SGD([{"params": [first], "lr": 1.0}, {"params": [last], "lr": 0.1}])

    test, estimates, truths = independent(20_000, N, seed=1000), [], []
    for seed in range(20):
        net = mlp([N, Q, 1], nn.Sigmoid, seed)
        for layer in net[::2]:
            layer.bias = None
            nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
        estimator, truth = GeneralizationEstimator("paper"), Truth(*test)
        train(Supervised(net, optimizer), loader(*independent(M, N, seed)), 70, estimator, truth)
        estimates.append(estimator.history["est_test_error"])
        truths.append(truth.errors)
    miss = (torch.tensor(estimates).mean(0) / torch.tensor(truths).mean(0) - 1).abs()
    print(f'"paper", mean of 20 seeds against the true test error: at most {miss.max():.1%} off')


EVERYDAY: dict[str, dict[str, Any]] = {
    "mini-batches": {"batch": 50, "optimizer": partial(SGD, lr=0.02), "epochs": 30},
    "momentum": {"optimizer": partial(SGD, lr=0.01, momentum=0.9)},
    "weight decay": {"optimizer": partial(SGD, lr=0.05, weight_decay=0.3)},
    "cosine schedule": {"scheduler": partial(lr_scheduler.CosineAnnealingLR, T_max=70)},
    "ReLU": {"activation": nn.ReLU},
    "logistic loss": {
        "loss": F.binary_cross_entropy_with_logits,
        "optimizer": partial(SGD, lr=0.5),
    },
    "3 classes": {"loss": F.cross_entropy, "outputs": 3, "optimizer": partial(SGD, lr=0.5)},
}


def everyday() -> None:
    print(
        '| "onsager" against 10-fold retraining | Mean distance | Worst of 4 seeds |\n|---|---|---|'
    )
    for name in EVERYDAY:
        misses = torch.tensor([_distance(name, seed) for seed in range(4)])
        print(f"| {name} | {misses.mean():.1%} | {misses.max():.1%} |")


def _distance(name: str, seed: int) -> float:
    case = {"optimizer": partial(SGD, lr=0.05), **EVERYDAY[name]}
    outputs, epochs = case.pop("outputs", 1), case.pop("epochs", 70)
    net = mlp([N, Q, outputs], case.pop("activation", nn.Tanh), seed)
    x, y = independent(M, N, seed, outputs)
    y = {"logistic loss": (y > 0).float(), "3 classes": y.argmax(1)}.get(name, y)
    batches, estimator = Batches(M, case.pop("batch", M), seed), GeneralizationEstimator("onsager")
    data = DataLoader(TensorDataset(x, y), batch_sampler=batches)
    train(Supervised(net, **case), data, epochs, estimator)
    expected = cross_validate(net, x, y, TEN_FOLDS, batches.epochs[:epochs], **case)
    return float((torch.tensor(estimator.history["est_test_error"]) / expected - 1).abs().mean())


def long_run() -> None:
    steps, optimizer = 20_000, partial(SGD, lr=0.01)
    (x, y), net = independent(M, N, seed=0), mlp([N, Q, 1], nn.Tanh, seed=0)
    estimator, meter = GeneralizationEstimator("onsager"), StepMeter()
    train(Supervised(net, optimizer), DataLoader([(x, y)], None), steps, estimator, meter)
    (expected,) = cross_validate(net, x, y, TEN_FOLDS, [[torch.arange(M)] * steps], optimizer)
    miss = estimator.history["est_test_error"][-1] / expected - 1
    print(
        f'"onsager" after {steps} steps: {miss:+.1%} from 10-fold retraining; '
        f"memory {meter.peaks[-1] / meter.peaks[500]:.3f}x that at step 500"
    )


def demo() -> None:
    sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
    from demo import estimator_of, run

    sys.argv, rows = sys.argv[:1], []
    for seed in range(10):
        quietly = ["--trainer.logger=false", "--trainer.enable_checkpointing=false"]
        arguments = [f"--seed_everything={seed}", *quietly]
        stopped = run(arguments)[0]
        errors = run([*arguments, "--trainer.callbacks=[]"])[1].errors
        kept = errors[estimator_of(stopped).best_step]
        rows.append([kept, errors[stopped.global_step], min(errors.values()), errors[max(errors)]])
    kept, last, best, never = torch.tensor(rows).mean(0).tolist()
    print(
        f"The demo, mean test error of 10 seeds: {kept:.3f} with the weights it keeps, {last:.3f} "
        f"where patience ran out, {best:.3f} at the best step, {never:.3f} if never stopped"
    )


CASES: dict[str, Callable[[], None]] = {
    "unbiased": unbiased,
    "everyday": everyday,
    "long": long_run,
    "demo": demo,
}

if __name__ == "__main__":
    run_cases(CASES, __doc__)
