"""Runs of ``test_ddp.py`` in which the user, not a distributed sampler, shares the rows out."""

import json
import os
from pathlib import Path

import torch
from torch.utils.data import SubsetRandomSampler

from tests.support import Model, loader, regression, trainer
from torch_gen_est import GeneralizationEstimator

X, Y = regression(63)
X[1], Y[1] = X[40], Y[40]  # One row is in both shards, and counts twice.
LABELS = torch.arange(63) // 3
SHARDS = slice(32), slice(32, None)
CASES = ["shards", "grouped shards", "sampler", "all rows folds", "all rows onsager"]


class Counting(Model):
    """Shows any batch that is read beyond those of training."""

    batches = 0

    def on_after_batch_transfer(self, batch, dataloader_idx):
        self.batches += 1
        return batch


def setting(case, rank):
    if case.startswith("all rows"):
        return GeneralizationEstimator(case.split()[-1]), loader(X[2:], Y[2:])
    if case == "sampler":
        sampler = SubsetRandomSampler(range(63)[SHARDS[rank]])
        return GeneralizationEstimator("folds"), loader(X, Y, batch_size=16, sampler=sampler)
    own = SHARDS[rank]
    groups = LABELS[own] if case == "grouped shards" else None
    return GeneralizationEstimator("folds", groups=groups), loader(X[own], Y[own], batch_size=16)


def run_on_ranks(case):
    estimator, data = setting(case, int(os.environ.get("LOCAL_RANK", 0)))
    fitting = trainer(estimator, epochs=2, strategy="ddp", devices=2, use_distributed_sampler=False)
    model = Counting()
    fitting.fit(model, data)
    folds = estimator.out_of_sample([X, Y]).fold
    result = {
        "extra_batches": model.batches - fitting.global_step,
        "history": estimator.history,
        "folds": None if folds is None else folds.tolist(),
        "train_error": (model(X) - Y).square().mean().item(),
    }
    Path(f"{case}-{fitting.global_rank}.json").write_text(json.dumps(result))
