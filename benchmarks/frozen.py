"""The checkpoint's size and the peak memory, for a small head on a frozen backbone.

    python -m benchmarks.frozen [--width 2048] [--layers 21]

The default backbone has 88 million parameters. Each fit runs in a process of its own, and its
memory is how far it raises that process's peak, saving the checkpoint included.
"""

import argparse
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.tables import table
from torch_gen_est import GeneralizationEstimator

FITS = {
    "Plain": None,
    "With the callback": {},
    "With `restore_best` and `ensemble`": {"restore_best": True, "ensemble": True},
}


class HeadOnBackbone(L.LightningModule):
    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.backbone = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        self.backbone.requires_grad_(False)
        self.head = nn.Linear(width, 1)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.backbone:
            x = x + layer(x).tanh() / len(self.backbone)
        return self.head(x)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return F.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.head.parameters())


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure(options: dict | None, width: int, layers: int) -> tuple[int, int]:
    """The bytes of one fit's checkpoint, and those by which the fit raises the peak memory."""
    torch.manual_seed(0)
    model, x = HeadOnBackbone(width, layers), torch.randn(40, width)
    trainer = L.Trainer(
        max_epochs=2,
        callbacks=[] if options is None else [GeneralizationEstimator(**options)],
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    before = peak_bytes()
    trainer.fit(model, DataLoader(TensorDataset(x, x[:, :1]), batch_size=20))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "last.ckpt"
        trainer.save_checkpoint(path)
        return path.stat().st_size, peak_bytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=2048)
    parser.add_argument("--layers", type=int, default=21)
    arguments = parser.parse_args()
    rows = {}
    for label, options in FITS.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            sizes = pool.submit(measure, options, arguments.width, arguments.layers).result()
        rows[label] = [f"{size / 1e6:.0f} MB" for size in sizes]
    table(["Fit", "Checkpoint", "Added peak memory"], rows)


if __name__ == "__main__":
    main()
