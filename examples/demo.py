"""Stop on the estimate, and show it beside the true test error.

With no argument, the demo runs the paper's setting and then real data, and draws them side by side.
With LightningCLI's arguments it makes one run, by default on the real data:
``--seed_everything 3``, ``--config configs/algorithm1.yaml``...
"""

import os
import sys
from pathlib import Path
from typing import Any

import lightning as L
import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from lightning.pytorch.cli import LightningCLI
from matplotlib.axes import Axes

from torch_gen_est import GeneralizationEstimator

CONFIGS = Path(__file__).parent.parent / "configs"
TITLES = {
    "algorithm1.yaml": "The paper's setting, by gradient descent",
    "demo.yaml": "Real diabetes data, by Adam",
}


class Truth(L.Callback):
    """The error on the test rows after each epoch. Training and stopping never see it."""

    def __init__(self) -> None:
        self.errors: dict[int, float] = {}

    def lowest_step(self) -> int:
        return min(self.errors, key=self.errors.__getitem__)

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Any, module: L.LightningModule) -> None:
        x, y = (part.to(module.device) for part in trainer.datamodule.test.tensors)
        self.errors[trainer.global_step] = F.mse_loss(module(x), y).item()
        for logger in trainer.loggers:
            logger.log_metrics(
                {"true_test_error": self.errors[trainer.global_step]}, trainer.global_step - 1
            )


def run(arguments: list[str]) -> tuple[L.Trainer, Truth]:
    """Fit the model that LightningCLI's arguments describe."""
    if not any(argument.startswith(("--config", "-c")) for argument in arguments):
        arguments = ["--config", str(CONFIGS / "demo.yaml"), *arguments]
    truth = Truth()
    defaults = {"callbacks": [truth], "enable_progress_bar": False, "enable_model_summary": False}
    cli = LightningCLI(
        args=arguments, run=False, trainer_defaults=defaults, save_config_kwargs={"overwrite": True}
    )
    cli.trainer.fit(cli.model, cli.datamodule)
    return cli.trainer, truth


def estimator_of(trainer: Any) -> GeneralizationEstimator:
    return next(c for c in trainer.callbacks if isinstance(c, GeneralizationEstimator))


def draw(axes: Axes, title: str, trainer: Any, truth: Truth) -> None:
    """Draw one run's training error, estimate and true test error, and mark both minima."""
    estimator = estimator_of(trainer)
    estimator.plot(axes)
    best_step_line = axes.lines[-1]
    best_step_line.set_label(f"lowest estimate (step {estimator.best_step})")
    axes.plot(truth.errors.keys(), truth.errors.values(), "k--", label="true test error")
    lowest = truth.lowest_step()
    axes.plot(lowest, truth.errors[lowest], "ko", label=f"lowest true error (step {lowest})")
    axes.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    rows, features = trainer.datamodule.train.tensors[0].shape
    source = "fold copies" if estimator.active_method == "folds" else "the Onsager correction"
    axes.set_title(f"{title}\n{rows} rows, {features} features; estimate from {source}".strip())
    axes.set(ylabel="mean squared error", xlim=(0, None), ylim=(0, None))


def report(title: str, trainer: Any, truth: Truth) -> None:
    """Print the errors at one run's best step, and what stopping there cost."""
    estimator = estimator_of(trainer)
    history, best = estimator.history, estimator.best_step
    at = history["step"].index(best)
    lowest = truth.lowest_step()
    if title:
        print(f"\n== {title} ==", end="")
    print(f"\nStopped after step {trainer.global_step}. The estimate was lowest at step {best}:")
    estimate, error = history["est_test_error"][at], history["est_test_error_se"][at]
    print(f"  estimated test error  {estimate:.3f} (standard error {error:.3f})")
    print(f"  true test error       {truth.errors[best]:.3f}")
    print(f"  training error        {history['est_train_error'][at]:.3f}")
    print(f"The lowest true test error was {truth.errors[lowest]:.3f}, at step {lowest}.")
    excess, rows = truth.errors[best] / truth.errors[lowest] - 1, len(trainer.datamodule.test)
    print(f"The stop cost {excess:.1%}, where {rows} test rows measure an error to about ", end="")
    print(f"{(2 / rows) ** 0.5:.0%}.")


def main() -> None:
    arguments, sys.argv = sys.argv[1:], sys.argv[:1]
    if arguments:
        runs = {"": run(arguments)}
    else:
        runs = {title: run(["--config", str(CONFIGS / name)]) for name, title in TITLES.items()}

    plt.rc("axes", titlesize="medium")
    figure = plt.figure(figsize=(6 * len(runs), 4.6), layout="constrained")
    for place, (title, (trainer, truth)) in enumerate(runs.items(), start=1):
        draw(figure.add_subplot(1, len(runs), place), title, trainer, truth)
        report(title, trainer, truth)

    folders = [Path(trainer.default_root_dir) for trainer, _ in runs.values()]
    picture = folders[-1] / "curves.png"
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"\nPlot: {picture}\nTensorBoard: tensorboard --logdir {os.path.commonpath(folders)}")


if __name__ == "__main__":
    main()
