"""The runs of ``test_ddp.py``: ``python -m tests.engine.ddp_runs``.

Importing Lightning is slow, so this process does it once, and then forks the ranks.
"""

import json
import multiprocessing
import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DistributedSampler, SubsetRandomSampler, TensorDataset
from torchmetrics import MaxMetric, R2Score

from tests import process
from tests.support import ADAM, SGD, Model, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator

X, Y = regression(64)
LABELS = torch.arange(64) // 3
MOMENTUM = partial(SGD, lr=0.03, momentum=0.8)
NORMED = nn.Sequential(mlp(120, 4, bias=False), nn.BatchNorm1d(4), nn.Dropout(0.2), mlp(4, 1))


def log_cosh(prediction, target):
    return (prediction - target).cosh().log().mean()


class Clamped(Model):
    def on_train_batch_end(self, *_):
        self.net[0].weight.data.clamp_(-0.05, 0.05)


class Validating(Model):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.worst = MaxMetric()

    def validation_step(self, batch, batch_idx):
        loss = self.training_step(batch, batch_idx)
        self.worst.update(self.all_gather(loss))
        self.log("val_loss", loss, sync_dist=True)
        self.log("val_worst", self.worst)
        self.log("val_batches", 1.0, reduce_fx="sum")


class Case(NamedTuple):
    """A run. With ``shares``, the user and not a distributed sampler shares the rows out."""

    method: str
    optimizer: Any = MOMENTUM
    model: Any = Model
    epochs: int = 3
    accumulate: int = 1
    resume: bool = False
    stop: bool = False
    rows: int = 60
    uneven: bool = False
    shares: str | None = None
    search: Any = None

    def data(self):
        x, y = regression(self.rows)
        return x * torch.linspace(0.3, 1.5, self.rows)[:, None] if self.uneven else x, y


CASES = {
    "stacked": Case("auto", ADAM, epochs=40, stop=True),
    "looped": Case("folds", partial(torch.optim.Adafactor, lr=0.05), resume=True),
    "accumulated": Case("folds", ADAM, Clamped, accumulate=2, resume=True),
    "search": Case("auto", ADAM, resume=True, search={"lr": [0.001, 0.003]}),
    "padded": Case("folds", rows=59),
    "black box": Case("folds", ADAM, partial(Validating, loss=log_cosh), epochs=2),
    "onsager": Case("onsager", epochs=5, resume=True),
    "tangents": Case("onsager", epochs=5, resume=True, uneven=True),
    "paper": Case("paper", accumulate=2),
    "auto": Case("auto"),
    "batch norm": Case("folds", ADAM, partial(Model, NORMED)),
    "shards": Case("folds", rows=64, shares="shards"),
    "sampler": Case("folds", rows=64, shares="sampler"),
    "all rows": Case("onsager", shares="all"),
}


class Interleaved(DistributedSampler):
    """The rows of two ranks, in turn."""

    def __iter__(self):
        shares = []
        for self.rank in (0, 1):
            shares.append(list(super().__iter__()))
        return (index for pair in zip(*shares, strict=True) for index in pair)

    def __len__(self):
        return self.total_size


class Report(L.Callback):
    def __init__(self, name, estimator):
        self.name, self.estimator = name, estimator

    def on_train_end(self, trainer, module):
        x, y = CASES[self.name].data()
        folds = self.estimator.out_of_sample([x, y]).fold
        self.result = {
            "folds": None if folds is None else folds.tolist(),
            "history": self.estimator.history,
            "method": self.estimator.active_method,
            "description": self.estimator._result.description,
            "weights": [p.sum().item() for p in module.parameters()],
        }
        if not list(module.buffers()):  # Each rank has buffers of its own.
            self.result["train_error"] = module.criterion(module(x), y).item()
        if trainer.world_size > 1:
            Path(f"{self.name}-{trainer.global_rank}.json").write_text(json.dumps(self.result))


def run(name, data, epochs=None, path=None, groups=None, **options):
    case = CASES[name]
    torch.manual_seed(0)
    model = case.model(optimizer=case.optimizer)
    validate = isinstance(model, Validating)
    estimator = GeneralizationEstimator(
        case.method,
        metrics=None if validate else R2Score(),
        validate=validate,
        groups=groups,
        search=case.search,
    )
    report = Report(name, estimator)
    callbacks = [estimator, report, EarlyStopping("est_test_error")][: 2 + case.stop]
    options["accumulate_grad_batches"] = case.accumulate
    fitting = trainer(*callbacks, epochs=epochs or case.epochs, **options)
    fitting.fit(model, data, ckpt_path=path)
    return fitting, report


def run_alone(name):
    """One process takes the batches of both ranks at once."""
    rows = CASES[name].data()
    sampler = None if CASES[name].shares else Interleaved(TensorDataset(*rows), 2, 0, seed=0)
    return run(name, loader(*rows, batch_size=24, sampler=sampler))[1].result


def run_on_ranks(name, rank=None, strategy="ddp"):
    case, path = CASES[name], None
    options = {"strategy": strategy, "devices": 2, "use_distributed_sampler": not case.shares}
    data, own = (
        loader(*case.data(), batch_size=12, shuffle=True),
        slice(32 * (rank or 0), 32 * (rank or 0) + 32),
    )
    if case.shares == "shards":
        data, options["groups"] = loader(X[own], Y[own], batch_size=16), LABELS[own]
    elif case.shares == "sampler":
        data = loader(X, Y, batch_size=16, sampler=SubsetRandomSampler(range(64)[own]))
    elif case.shares == "all":
        data = loader(*case.data(), batch_size=24)
    if case.resume:
        run(name, data, 2, **options)[0].save_checkpoint(path := f"{name}.ckpt")
    run(name, data, path=path, **options)


def serve(rank, port):
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    for name in CASES:
        run_on_ranks(name, rank)
    torch.manual_seed(0)
    plain, data = Model(NORMED, optimizer=ADAM), loader(*regression(), batch_size=12, shuffle=True)
    trainer(epochs=3, strategy="ddp", devices=2).fit(plain, data)
    weights = [p.sum().item() for p in plain.parameters()]
    Path(f"plain-{rank}.json").write_text(json.dumps({"weights": weights}))


if __name__ == "__main__":
    process.prepare()
    warnings.simplefilter("error", EstimateWarning)
    fork, port = multiprocessing.get_context("fork"), find_free_network_port()
    ranks = [fork.Process(target=serve, args=(rank, port), daemon=True) for rank in (0, 1)]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join(100)
        if rank.exitcode != 0:
            sys.exit(1)
    os.mkdir("workers")
    os.chdir("workers")
    run_on_ranks("stacked", strategy="ddp_fork")
