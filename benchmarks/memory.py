"""Peak memory of fits with and without the callback.

python -m benchmarks.memory [CASE ...]

Each figure is how far a fit, with its data, raises the peak resident size of a fresh process above
that of the imports (Linux and macOS).
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from benchmarks.runs import (
    Loss,
    Supervised,
    in_fresh_process,
    independent,
    loader,
    mlp,
    run_cases,
    train,
)
from benchmarks.speed import WIDE, WORKS, masked
from torch_gen_est import GeneralizationEstimator


def megabytes(run: Callable[[], object]) -> float:
    _, peak, start = in_fresh_process(run)
    return (peak - start) / 1e6


def fit(net: nn.Module, data: DataLoader, loss: Loss, max_memory: str | None) -> None:
    """Two epochs of Adam: with the callback under ``max_memory``, or with None without it."""
    callbacks = [GeneralizationEstimator(max_memory=max_memory)] if max_memory else []
    train(Supervised(net, torch.optim.Adam, loss), data, 2, *callbacks)


def mlps() -> None:
    for work in (*WORKS, WIDE._replace(rows=20_000)):
        work = work._replace(epochs=3)
        plain, five, ten = map(megabytes, (work.fit, work.follow, partial(work.follow, folds=10)))
        print(f"{work}: {plain:.0f} MB, default +{five - plain:.0f}, 10 folds +{ten - plain:.0f}")


def fit_cnn(loss: Loss, max_memory: str | None) -> None:
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for channels in (3, 32, 32, 32, 32, 32):
        layers += [nn.Conv2d(channels, 32, 3, padding=1), nn.ReLU()]
    net = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 1))
    fit(net, loader(torch.randn(64, 3, 32, 32), torch.randn(64, 1), 32), loss, max_memory)


def cnn() -> None:
    ways = (F.mse_loss, None), (F.mse_loss, "2GB"), (masked, "2GB")
    plain, stacked, looped = (megabytes(partial(fit_cnn, *way)) for way in ways)
    print(
        f"Six convolutions of 32 channels, 32 x 32 images in batches of 32: {plain:.0f} MB, "
        f"default +{stacked - plain:.0f}, one by one +{looped - plain:.0f}"
    )


def fit_narrow(rows: int, max_memory: str | None) -> None:
    data = loader(*independent(rows, 10, seed=0), 1000)
    fit(mlp([10, 64, 1], nn.ReLU, seed=0), data, F.mse_loss, max_memory)


def rows() -> None:
    for count in (40_000, 400_000):
        plain, ours = (megabytes(partial(fit_narrow, count, limit)) for limit in (None, "2GB"))
        print(
            f"10-64-1, {count:,} rows ({count * 44 / 1e6:.0f} MB) in batches of 1,000: "
            f"{plain:.0f} MB, default +{ours - plain:.0f}"
        )


class Lazy(Dataset):
    """2,000 rows of 200 kB, each of which is made when it is asked for, as if read from a file."""

    def __len__(self) -> int:
        return 2000

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        signal = torch.rand(50_000, generator=torch.Generator().manual_seed(index))
        return signal, signal[:1].clone()


def fit_lazy(max_memory: str | None) -> None:
    net = nn.Sequential(nn.AdaptiveAvgPool1d(10), mlp([10, 8, 1], nn.Tanh, seed=0))
    fit(net, DataLoader(Lazy(), 20), F.mse_loss, max_memory)


def lazy() -> None:
    plain, stored, read = (megabytes(partial(fit_lazy, limit)) for limit in (None, "2GB", "100MB"))
    print(
        f"A lazy data set of 400 MB: {plain:.0f} MB, stored +{stored - plain:.0f}, "
        f'read by index under max_memory="100MB" +{read - plain:.0f}'
    )


if __name__ == "__main__":
    run_cases({"mlps": mlps, "cnn": cnn, "rows": rows, "lazy": lazy}, __doc__)
