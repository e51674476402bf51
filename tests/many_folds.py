"""Cross-validation with many folds, which the Onsager estimates are held to.

One plain loop for each of twenty or sixty folds takes far longer than the fit that is tested.
Here the folds' networks are trained side by side, and ``test_many_folds.py`` holds that to the
plain loops of ``retraining.py``.
"""

import torch
import torch.nn.functional as F
from torch.func import functional_call, stack_module_state, vmap


def cross_validate_at_once(net, x, y, folds, epochs, optimizer, loss=F.mse_loss, scheduler=None):
    """The held-out error after each epoch. ``epochs`` lists each epoch's batches of row indices.

    The network must treat each row by itself, and the optimizer each number. The loss must take
    ``reduction="none"``.
    """
    held = folds == folds.unique()[:, None]  # By fold and row.
    weights, _ = stack_module_state([net] * len(held))
    opt = optimizer(list(weights.values()))
    rates = scheduler(opt) if scheduler else None

    def losses(rows):
        """The loss of each fold's network on each of these rows."""
        outputs = vmap(lambda own: functional_call(net, own, x[rows]))(weights)
        targets = torch.cat([y[rows]] * len(held))
        entries = loss(outputs.flatten(0, 1), targets, reduction="none")
        return entries.view(len(held), len(rows), -1).mean(2)

    errors = []
    for batches in epochs:
        for batch in batches:
            kept = ~held[:, batch]
            assert kept.any(1).all(), "A batch lies within one fold, whose network would skip it."
            opt.zero_grad()
            (losses(batch) * kept / kept.sum(1, keepdim=True)).sum().backward()
            opt.step()
            if rates:
                rates.step()
        with torch.no_grad():
            errors.append(losses(torch.arange(len(x)))[held].mean())
    return torch.stack(errors).double()
