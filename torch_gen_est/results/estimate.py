"""One estimate, and the metric that computes its errors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.metric import GeneralizationError


@dataclass(frozen=True)
class Estimate:
    """The errors after some number of optimizer steps.

    Attributes:
        values: By name: ``test_error``, ``train_error``, ``gap``, ``test_error_se``,
            ``test_<name>`` for each metric, and whatever validation logs.
        predictions: Each row's out-of-sample prediction, on the CPU, if the step shows one.
        losses: Its loss; for a black box, that of its held-out batch.
        complete: Whether a whole epoch's rows are in it.
        folds: How many there are, or None under the Onsager methods.
        onsager: Under those, the paper's quantities, as ``Quantities.of_estimate`` gives them.
        withheld: Whether it was saved without its predictions, and with its losses sorted.
        draws: How many groups or batches the standard error is taken over; None for single rows.
        candidate: Whose errors these are, under ``search=``. The user's own setting is 0.
    """

    step: int
    values: dict[str, float]
    predictions: Tensor | None
    losses: Tensor
    complete: bool
    folds: int | None = None
    onsager: dict[str, Any] | None = None
    withheld: bool = False
    draws: int | None = None
    candidate: int = 0

    def for_saving(self) -> "Estimate":
        """Leave out each row's results under folds, as its target follows from them."""
        if self.folds is None or self.predictions is None:
            return self
        return replace(self, predictions=None, losses=self.losses.sort().values, withheld=True)

    @property
    def sizes(self) -> dict[str, float]:
        """The values that only loggers get: how large the correction is, and the layer's move."""
        return self.onsager["sizes"] if self.onsager else {}

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.values["test_error"])

    def logged(self, name: str) -> float:
        """The value that is logged under this name, or NaN if there is none."""
        return self.values.get(name, self.sizes.get(name, math.nan))

    @property
    def positive(self) -> bool:
        """Whether the loss seems never to be negative. A black box's batch means cannot show it."""
        is_by_row = self.withheld or self.predictions is not None
        return is_by_row and not bool((self.losses < 0).any())


def moments(losses: Tensor) -> Tensor:
    """Return the mean and the standard deviation of the finite losses."""
    finite = losses[losses.isfinite()].double()
    return torch.stack([finite.mean(), (finite - finite.mean()).square().mean().sqrt()])


def new_metric() -> GeneralizationError:
    """The estimator's metric, which is fed each row's losses in place of its predictions.

    Every rank has all rows, so the metric has nothing to exchange.
    """
    return GeneralizationError(_as_given, sync_on_compute=False)


def recall(metric: GeneralizationError, estimate: Estimate | None) -> None:
    """Make the metric compute a saved estimate's values.

    It is fed two made-up rows at the mean ± d, whose standard error is d.
    """
    metric.reset()
    if estimate:
        values = estimate.values
        spread = values["test_error_se"]
        offsets = [-spread, spread] if math.isfinite(spread) else [0.0]
        test = torch.tensor(offsets, dtype=torch.float64, device="cpu") + values["test_error"]
        metric.update(test, torch.full_like(test, values["train_error"]), test)


def _as_given(losses: Tensor, target: Tensor) -> Tensor:
    """The metric's loss function. Pickled callbacks refer to it by this name."""
    return losses
