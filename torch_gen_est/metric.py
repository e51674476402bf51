"""From each row's loss to the reported errors: a functional core and its torchmetrics form."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat


def generalization_error(
    test_losses: Tensor,
    train_losses: Tensor,
    weights: Tensor | None = None,
    groups: Tensor | None = None,
) -> dict[str, Tensor]:
    """Summarise each row's out-of-sample and in-sample loss.

    Args:
        test_losses: (m,) loss of each row's out-of-sample prediction.
        train_losses: (m,) loss of the model's own prediction.
        weights: (m,) how often each row counts. Once, by default.
        groups: (m,) integer labels. Rows of one group count as one draw in the standard error.

    Returns:
        ``test_error``, ``train_error``, their difference ``gap``, and ``test_error_se``, the
        standard error of ``test_error`` as a mean of independent draws (NaN for a single draw).

    >>> errors = generalization_error(torch.tensor([1.0, 3.0]), torch.tensor([0.5, 0.5]))
    >>> {name: float(value) for name, value in errors.items()}
    {'test_error': 2.0, 'train_error': 0.5, 'gap': 1.5, 'test_error_se': 1.0}
    """
    if test_losses.ndim != 1 or test_losses.shape != train_losses.shape:
        raise ValueError(
            "Expected one test loss and one training loss per row, got shapes "
            f"{tuple(test_losses.shape)} and {tuple(train_losses.shape)}."
        )
    shares = torch.ones_like(test_losses) if weights is None else weights.to(test_losses)
    shares = shares / shares.sum()
    test_error = shares @ test_losses
    train_error = shares @ train_losses

    # A draw's deviation is its part in the error of the mean. A group's is the sum over its rows.
    deviations = shares * (test_losses - test_error)
    if groups is not None:
        labels, group_of_row = groups.unique(return_inverse=True)
        deviations = deviations.new_zeros(len(labels)).index_add(0, group_of_row, deviations)
    draws = len(deviations)
    bessel_factor = draws / (draws - 1) if draws > 1 else math.nan
    return {
        "test_error": test_error,
        "train_error": train_error,
        "gap": test_error - train_error,
        "test_error_se": (deviations @ deviations * bessel_factor).sqrt(),
    }


class GeneralizationError(Metric):
    """:func:`generalization_error` as a torchmetrics metric, fed with predictions.

    Args:
        loss: ``loss(prediction, target)``, unreduced; a row's entries are averaged.
            Squared error, with no half, by default.

    >>> metric, target = GeneralizationError(), torch.zeros(2)
    >>> metric.update(torch.tensor([1.0, 3.0]), torch.tensor([1.0, 1.0]), target)
    >>> float(metric.compute()["gap"])
    4.0
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    test_losses: list[Tensor]
    train_losses: list[Tensor]
    weights: list[Tensor]
    groups: list[Tensor]

    def __init__(
        self,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        *,
        sync_on_compute: bool = True,
    ) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.loss = loss or _squared_error
        self._add_states()

    def update(
        self,
        out_of_sample: Tensor,
        in_sample: Tensor,
        target: Tensor,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> None:
        """Add rows: each one's prediction without and with that row in training, and its target.

        ``weights`` and ``groups`` are as in :func:`generalization_error`. Give groups in every
        call or in none.
        """
        test = row_means(self.loss(out_of_sample, target), len(out_of_sample))
        train = row_means(self.loss(in_sample, target), len(in_sample))
        had_rows = len(self.test_losses) > 0
        had_groups = len(self.groups) > 0
        has_groups = groups is not None
        if had_rows and had_groups != has_groups:
            raise ValueError("Give groups in every call of update, or in none.")
        self.test_losses.append(test)
        self.train_losses.append(train)
        self.weights.append(torch.ones_like(test) if weights is None else weights.to(test))
        if groups is not None:
            self.groups.append(groups)

    def compute(self) -> dict[str, Tensor]:
        """Return :func:`generalization_error` of all rows added since the last ``reset()``."""
        # A state is a list of tensors, or one tensor once the ranks have been synchronised. Without
        # groups, either may be empty.
        groups = dim_zero_cat(self.groups) if len(self.groups) else None
        if groups is not None and len(groups) == 0:
            groups = None
        return generalization_error(
            dim_zero_cat(self.test_losses),
            dim_zero_cat(self.train_losses),
            dim_zero_cat(self.weights),
            groups,
        )

    def of(self, *rows: Any) -> dict[str, Tensor]:
        """Replace the metric's rows by these, given as to :meth:`update`, and return their errors.

        This does what ``reset()``, ``update(*rows)`` and ``compute()`` do, in a third of the time.
        It does not synchronise the ranks.
        """
        for state in (self.test_losses, self.train_losses, self.weights, self.groups):
            state.clear()
        self.update(*rows)
        groups = self.groups[0] if self.groups else None
        return generalization_error(
            self.test_losses[0], self.train_losses[0], self.weights[0], groups
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled metric. If the pickle holds no weights, each row counts once."""
        super().__setstate__(state)
        if "weights" not in state:
            self._add_states()
            self.weights = [torch.ones_like(losses) for losses in self.test_losses]

    def _add_states(self) -> None:
        """Register with torchmetrics those of the four states that the metric lacks."""
        for name in ("test_losses", "train_losses", "weights", "groups"):
            if not hasattr(self, name):
                self.add_state(name, default=[], dist_reduce_fx="cat")


def row_means(losses: Tensor, rows: int) -> Tensor:
    """Average an unreduced loss over each row's entries, which gives one loss per row."""
    if losses.ndim == 0 or len(losses) != rows:
        raise ValueError(
            f"The loss has shape {tuple(losses.shape)} for {rows} rows. "
            'It must return one value per row, as with reduction="none".'
        )
    if losses.numel() == rows:
        return losses.flatten()
    return losses.flatten(1).mean(1)


def _squared_error(prediction: Tensor, target: Tensor) -> Tensor:
    """Return each entry's squared error. The target is reshaped, so that nothing broadcasts."""
    if prediction.numel() != target.numel():
        raise ValueError(
            f"Predictions of shape {tuple(prediction.shape)} do not match targets of shape "
            f"{tuple(target.shape)}. Pass loss= for anything but squared error."
        )
    return (prediction - target.reshape(prediction.shape)).square()
