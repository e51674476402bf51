"""Runs of ``test_ddp.py`` in which a distributed sampler shares the rows out."""

import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import lightning as L
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from torchmetrics import R2Score

from tests.many_folds import cross_validate_at_once
from tests.retraining import cross_validate
from tests.support import ADAM, SGD, Model, regression, trainer
from torch_gen_est import GeneralizationEstimator


class Case(NamedTuple):
    method: str
    adam: bool = False
    rows: int = 60
    epochs: int = 3
    accumulate: int = 1
    resume: bool = False
    stop: bool = False
    uneven: bool = False

    def data(self):
        x, y = regression(self.rows)
        return x * torch.linspace(0.3, 1.5, self.rows)[:, None] if self.uneven else x, y

    def optimizer(self):
        return ADAM if self.adam else partial(SGD, lr=0.03, momentum=0.8)


CASES = {
    "folds": Case("folds", adam=True, accumulate=2, resume=True),
    "onsager": Case("onsager", epochs=5, resume=True),
    "tangents": Case("onsager", epochs=5, resume=True, uneven=True),
    "paper": Case("paper", accumulate=2),
    "auto": Case("auto"),
    "padded": Case("folds", rows=59),
    "stopping": Case("auto", adam=True, epochs=40, stop=True),
}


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
            "monitored": float(trainer.callback_metrics["est_test_error"]),
            "train_error": F.mse_loss(module(x), y).item(),
        }
        if trainer.world_size > 1:
            Path(f"{self.name}-{trainer.global_rank}.json").write_text(json.dumps(self.result))


class Interleaved(DistributedSampler):
    """The rows of two ranks, in turn."""

    def __iter__(self):
        shares = []
        for self.rank in (0, 1):
            shares.append(list(super().__iter__()))
        return (index for pair in zip(*shares, strict=True) for index in pair)

    def __len__(self):
        return self.total_size


def run(name, data, epochs, path=None, **options):
    case = CASES[name]
    estimator = GeneralizationEstimator(case.method, metrics=R2Score())
    report = Report(name, estimator)
    stopper = [EarlyStopping("est_test_error")] if case.stop else []
    model = Model(optimizer=case.optimizer())
    options["accumulate_grad_batches"] = case.accumulate
    fitting = trainer(estimator, report, *stopper, epochs=epochs, **options)
    fitting.fit(model, data, ckpt_path=path)
    return fitting, report


def run_alone(name):
    rows = TensorDataset(*CASES[name].data())
    data = DataLoader(rows, 24, sampler=Interleaved(rows, 2, 0, seed=0))
    return run(name, data, CASES[name].epochs)[1].result


def retrain(name, result):
    """Cross-validate on the batches of both ranks, for as long as the run lasted.

    The Onsager methods have no folds, so they are held to twenty.
    """
    case, net = CASES[name], Model().net
    sampler, epochs = Interleaved(range(case.rows), 2, 0, seed=0), []
    for epoch in range(len(result["history"]["step"])):
        sampler.set_epoch(epoch)
        epochs.append(torch.tensor(list(sampler)).split(24))
    if result["folds"] is None:
        folds = torch.arange(case.rows) % 20
        return cross_validate_at_once(net, *case.data(), folds, epochs, case.optimizer())
    folds = torch.tensor(result["folds"])
    return cross_validate(net, *case.data(), folds, epochs, case.optimizer(), waits=True)


def run_on_ranks(name, strategy):
    ranks = {"strategy": strategy, "devices": 2}
    data, path = DataLoader(TensorDataset(*CASES[name].data()), 12, shuffle=True), None
    if CASES[name].resume:
        path = f"{name}.ckpt"
        run(name, data, 2, **ranks)[0].save_checkpoint(path)
    return run(name, data, CASES[name].epochs, path, **ranks)[0].lightning_module
