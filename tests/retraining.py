"""Cross-validation the slow way: one plain training loop per fold."""

import copy
from itertools import repeat

import numpy as np
import torch
import torch.nn.functional as F


def refilled(epochs, folds, fold):
    """Yield the batches of one fold's copy, by epoch. It is the rule of refilling, written out.

    ``epochs`` lists each epoch's batches of indices, and ``folds`` each row's fold. It holds for
    a data set with indices whose rows are distinct, and can all be drawn.
    """
    held = [row for row, own in enumerate(folds) if own == fold]
    pool = []
    for epoch, batches in enumerate(epochs):
        drawn, own = [], []
        for number, batch in enumerate(batches, 1):
            drawn += map(int, batch)
            if epoch == 0 and number.bit_count() == 1:  # The first pool grows by doubling.
                pool = sorted(drawn)
            spares = [row for row in np.random.default_rng(0).permutation(pool) if row not in held]
            spares = spares or [row for row in range(len(folds)) if row not in held]
            turn = {row: (rank + epoch * len(held)) % len(spares) for rank, row in enumerate(held)}
            own.append([int(spares[turn[row]]) if row in turn else row for row in map(int, batch)])
        pool = sorted(drawn)
        yield own


def cross_validate(
    net,
    x,
    y,
    folds,
    epochs,
    optimizer,
    loss=F.mse_loss,
    scheduler=None,
    clip=None,
    penalty=None,
    rule=refilled,
):
    """The held-out error after each epoch. ``epochs`` lists each epoch's batches of row indices."""
    errors = torch.zeros(len(epochs), dtype=torch.float64)
    for fold in folds.unique().tolist():
        model, held = copy.deepcopy(net), folds == fold
        opt = optimizer(model.parameters())
        rates = scheduler(opt) if scheduler else None
        for epoch, batches in enumerate(rule(epochs, folds.tolist(), fold)):
            model.train()
            for kept in batches:
                assert not held[kept].any()
                opt.zero_grad()
                (loss(model(x[kept]), y[kept]) + (penalty(model) if penalty else 0)).backward()
                if clip:
                    torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
                opt.step()
                if rates:
                    rates.step()
            with torch.no_grad():
                errors[epoch] += loss(model.eval()(x[held]), y[held]) * held.sum() / len(x)
    return errors


class Batches:
    """A seeded, shuffling batch sampler that keeps a record of what it gave out."""

    def __init__(self, rows, size, seed=0):
        self.rows, self.size, self.epochs = rows, size, []
        self.generator = torch.Generator().manual_seed(seed)

    def __len__(self):
        return -(-self.rows // self.size)

    def __iter__(self):
        self.epochs.append(torch.randperm(self.rows, generator=self.generator).split(self.size))
        yield from (batch.tolist() for batch in self.epochs[-1])


class Refilled:
    """A sampler that gives a fold's copy its batches, if the user's are always ``batches``."""

    def __init__(self, batches, folds, fold):
        self.length, self.epochs = len(batches), refilled(repeat(batches), folds, fold)

    def __len__(self):
        return self.length

    def __iter__(self):
        yield from next(self.epochs)
