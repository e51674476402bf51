"""Cross-validation the slow way: one plain training loop per fold."""

import copy

import torch
import torch.nn.functional as F

from torch_gen_est.rows.hashing import row_keys


def dealt(epochs, folds, keys):
    """The rows of each fold's copy, by epoch and step. It is the dealer's rule, written out."""
    count, waiting, largest, last_epoch, seen = 5, [[] for _ in range(5)], 0, 0, set()
    for batches in epochs:
        steps, so_far = [], 0
        for batch in (batch.tolist() for batch in batches):
            size, so_far, largest = len(batch), so_far + len(batch), max(largest, len(batch))
            seen.update(batch)
            queues = [
                waiting[k]
                + sorted((row for row in batch if folds[row] != k), key=lambda r: keys[r])
                for k in range(count)
            ]
            closes = so_far >= last_epoch if last_epoch else so_far == size or size < largest
            common, usual = min(map(len, queues)), round(size * (1 - 1 / count))
            while common > 0 and (common - usual) % max(1, size // 10):
                common -= 1
            common = largest if closes or largest < count else common
            backlog = max(largest, len(seen) // 20)
            takes = [min(largest, max(common, len(queue) - backlog)) for queue in queues]
            steps.append([queue[:n] for queue, n in zip(queues, takes, strict=True)])
            waiting = [queue[n:] for queue, n in zip(queues, takes, strict=True)]
        last_epoch = so_far
        yield steps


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
    waits=False,
):
    """The held-out error after each epoch. ``epochs`` lists each epoch's batches of row indices.

    Unless rows may wait, a copy's batch is simply the user's less its fold.
    """
    errors = torch.zeros(len(epochs), dtype=torch.float64)
    schedule = list(dealt(epochs, folds.tolist(), row_keys([x, y]))) if waits else None
    for fold in folds.unique().tolist():
        model, held = copy.deepcopy(net), folds == fold
        opt = optimizer(model.parameters())
        rates = scheduler(opt) if scheduler else None
        for epoch, batches in enumerate(epochs):
            model.train()
            for step, batch in enumerate(batches):
                kept = schedule[epoch][step][fold] if waits else batch[~held[batch]]
                if len(kept):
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
