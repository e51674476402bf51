"""Cross-validation the slow way: one plain training loop per fold."""

import copy

import torch
import torch.nn.functional as F


def cross_validate(
    net, x, y, folds, epochs, optimizer, loss=F.mse_loss, scheduler=None, clip=None, penalty=None
):
    """The held-out error after each epoch. ``epochs`` lists each epoch's batches of row indices."""
    errors = torch.zeros(len(epochs), dtype=torch.float64)
    for fold in folds.unique():
        model, held = copy.deepcopy(net), folds == fold
        opt = optimizer(model.parameters())
        schedule = scheduler(opt) if scheduler else None
        for epoch, batches in enumerate(epochs):
            model.train()
            for batch in batches:
                kept = batch[~held[batch]]
                if len(kept):
                    opt.zero_grad()
                    (loss(model(x[kept]), y[kept]) + (penalty(model) if penalty else 0)).backward()
                    if clip:
                        torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
                    opt.step()
                if schedule:
                    schedule.step()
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
