"""Stop on the estimate, and show it beside the true test error.

Takes LightningCLI's arguments: ``--seed_everything 3``, ``--config configs/algorithm1.yaml``...
"""

import sys
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from lightning.pytorch.cli import LightningCLI

from torch_gen_est import GeneralizationEstimator

CONFIG = Path(__file__).parent.parent / "configs" / "demo.yaml"


class Truth(L.Callback):
    """The error on the test rows after each epoch. Training and stopping never see it."""

    def __init__(self) -> None:
        self.errors: dict[int, float] = {}

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Any, module: L.LightningModule) -> None:
        x, y = (part.to(module.device) for part in trainer.datamodule.test.tensors)
        self.errors[trainer.global_step] = F.mse_loss(module(x), y).item()
        for logger in trainer.loggers:
            logger.log_metrics(
                {"true_test_error": self.errors[trainer.global_step]}, trainer.global_step - 1
            )


def run(arguments: list[str]) -> tuple[L.Trainer, Truth]:
    if not any(argument.startswith(("--config", "-c")) for argument in arguments):
        arguments = ["--config", str(CONFIG), *arguments]
    truth = Truth()
    defaults = {"callbacks": [truth], "enable_progress_bar": False, "enable_model_summary": False}
    cli = LightningCLI(
        args=arguments, run=False, trainer_defaults=defaults, save_config_kwargs={"overwrite": True}
    )
    cli.trainer.fit(cli.model, cli.datamodule)
    return cli.trainer, truth


def estimator_of(trainer: Any) -> GeneralizationEstimator:
    return next(c for c in trainer.callbacks if isinstance(c, GeneralizationEstimator))


def main() -> None:
    arguments, sys.argv = sys.argv[1:], sys.argv[:1]
    trainer, truth = run(arguments)
    estimator = estimator_of(trainer)
    history, best = estimator.history, estimator.best_step
    at = history["step"].index(best)
    axes = estimator.plot()
    axes.plot(truth.errors.keys(), truth.errors.values(), "k--", label="true test error")
    axes.set(ylabel="mean squared error", ylim=(0, None))
    axes.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    folder = Path(trainer.default_root_dir)
    folder.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(folder / "curves.png", dpi=110)

    lowest = min(truth.errors, key=truth.errors.__getitem__)
    print(f"\nStopped after step {trainer.global_step}. The estimate was lowest at step {best}:")
    estimate, error = history["est_test_error"][at], history["est_test_error_se"][at]
    print(f"  estimated test error  {estimate:.3f} (standard error {error:.3f})")
    print(f"  true test error       {truth.errors[best]:.3f}")
    print(f"  training error        {history['est_train_error'][at]:.3f}")
    print(f"The lowest true test error was {truth.errors[lowest]:.3f}, at step {lowest}.")
    excess, rows = truth.errors[best] / truth.errors[lowest] - 1, len(trainer.datamodule.test)
    print(f"The stop cost {excess:.0%}, where {rows} test rows measure an error to about ", end="")
    print(f"{(2 / rows) ** 0.5:.0%}.")
    print(f"Plot: {folder / 'curves.png'}\nTensorBoard: tensorboard --logdir {folder}")


if __name__ == "__main__":
    main()
