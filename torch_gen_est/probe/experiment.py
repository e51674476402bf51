"""A few stored rows and a copy of the model, to experiment on."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import COARSE_EPS, is_low_precision
from torch_gen_est.base.randomness import reseed
from torch_gen_est.replica.evaluation import Evaluation, Order
from torch_gen_est.rows.batches import Layout, clone, repacked
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.scoring.objective import read
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.scoring.taps import Survey, Tap
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import Mirror

Edits = dict[int, Callable[[Tensor], Tensor]]  # What to do to some of a batch's fields.
_JITTER_REPEATS = 6
_JITTER_MARGIN = 4
_MOST_JITTER = 0.05  # Of the largest entry. A larger difference is no kernel's doing.


@dataclass(frozen=True)
class Trial:
    """The step's loss (``total``) and its gradient (``slope``) at a prediction of our choosing."""

    prediction: Tensor
    target: Tensor
    total: float
    slope: Tensor


class Experiment:
    """Runs the step on some rows. Each run starts from one seed, so only our changes show.

    Args:
        model: The copy to run the step on. Load the user's weights into it first.
        rows: All known rows.
        ids: The rows to use. By default they are a sample, of a size that no other dimension has,
            so that a first dimension of that size means rows.

    The other arguments are what is known of the step so far; see :class:`StepProfile`.

    Attributes:
        size: How many rows are used.
        tolerance: The relative error that rounding explains in a loss or its gradient.
        gentle: Whether made-up predictions stay close to the targets.
    """

    def __init__(
        self,
        model: Mirror,
        rows: Rows,
        context: StepContext,
        ids: Tensor | None = None,
        *,
        evaluation: Evaluation,
        required_batch_size: int = 0,
        trial_rows: int = limits.TRIAL_ROWS,
    ) -> None:
        self.model, self.rows, self.context, self.evaluation = model, rows, context, evaluation
        self.required_batch_size, self.trial_rows = required_batch_size, trial_rows
        self.dtype = next(p.dtype for p in model.parameters if p.is_floating_point())
        self.tolerance = max(1e-3, 8 * torch.finfo(self.dtype).eps)
        self.gentle = False
        self._use(self._sample() if ids is None else ids)

    @classmethod
    def under(
        cls,
        profile: StepProfile,
        model: Mirror,
        rows: Rows,
        context: StepContext,
        ids: Tensor | None = None,
    ) -> "Experiment":
        """An experiment on a step that has been probed before."""
        return cls(
            model,
            rows,
            context,
            ids,
            evaluation=profile.evaluation,
            required_batch_size=profile.required_batch_size,
            trial_rows=profile.trial_rows,
        )

    @property
    def takes_any_size(self) -> bool:
        """Whether the step can be given a batch of any number of rows."""
        return not (self.required_batch_size or self.rows.one_row_batches)

    def on(self, ids: Tensor) -> "Experiment":
        """The same experiment on other rows, and not gentle."""
        experiment = copy.copy(self)
        experiment.gentle = False
        experiment._use(ids)
        return experiment

    def gently(self) -> "Experiment":
        """The same with small made-up errors, for a step that skips or caps large ones."""
        experiment = copy.copy(self)
        experiment.gentle = True
        return experiment

    def evaluated(
        self, training: frozenset[int] = frozenset(), order: Order = "random"
    ) -> "Experiment":
        """The same under another evaluation mode; see :class:`Evaluation`."""
        experiment = copy.copy(self)
        experiment.evaluation = replace(self.evaluation, training=training, order=order)
        return experiment

    def batch(self, edits: Edits | None = None, seed: int = 0) -> Any:
        """A fresh batch of the rows, with ``edits`` applied. It seeds the run that will follow."""
        fields = list(self._fields)
        for index, edit in (edits or {}).items():
            fields[index] = edit(fields[index])
        reseed(seed, self.model.device, self.model.runner.generators)
        return clone(self.layout.join(fields))

    def loss(self, seed: int = 0) -> Tensor | None:
        """What the step returns, as on held-out rows."""
        return self.model.loss(self.batch(seed=seed), self.context, self.evaluation)

    def training_loss(self) -> Tensor | None:
        """What the step returns in training mode."""
        return self.model.loss(self.batch(), self.context)

    def survey(self) -> Survey | None:
        """The calls that the step makes, or None if it returns no loss."""
        batch = self.batch()
        # The survey gets containers of its own, because the step may pop from its batch.
        survey = Survey(self.layout, repacked(batch), self.size)
        with survey.watching(self.model):
            loss = self.model.loss(batch, self.context, self.evaluation)
        return None if loss is None else survey

    def keeps_batch(self) -> bool:
        """Whether the step leaves its batch as it was."""
        fields = [field.clone() for field in self._fields]
        self.model.loss(self.layout.join(fields), self.context, self.evaluation)
        return all(map(torch.equal, fields, self._fields))

    def read(
        self, tap: Tap, edits: Edits | None = None, seed: int = 0, evaluate: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The prediction and the target at a tap."""
        batch, evaluation = self.batch(edits, seed), self.evaluation if evaluate else None
        prediction, target = read(tap, self.model, batch, self.context, evaluation)
        return prediction.detach(), target

    def trial(
        self, tap: Tap, draw: Callable[[Tensor, Tensor], Tensor], edits: Edits | None = None
    ) -> Trial | None:
        """Run the step with ``draw(prediction, target)`` in place of the prediction at a tap.

        Returns None if the step's loss does not depend on it.
        """
        seen: list[Tensor] = []

        def visit(prediction: Tensor, target: Tensor) -> Tensor:
            leaf = draw(prediction.detach().to(self.dtype), target).requires_grad_()
            seen[:] = leaf, target.detach().clone()
            return leaf.clone()

        batch = self.batch(edits)
        with tap.open(self.model, batch, visit):
            total = self.model.loss(batch, self.context, self.evaluation)
        if total is None or not seen or not total.requires_grad:
            return None
        leaf, target = seen
        (slope,) = torch.autograd.grad(total.sum(), leaf, allow_unused=True)
        if slope is None:
            return None
        return Trial(leaf.detach(), target, total.detach().sum().item(), slope)

    def _sample(self) -> Tensor:
        sample = self.rows.sample(64)
        if self.rows.one_row_batches:
            return sample[:1]
        fields = self.rows.stacked(sample[:1]) if self.rows.stored else []
        dimensions = {size for tensor in (*fields, *self.model.parameters) for size in tensor.shape}
        size = self.required_batch_size or min(set(range(self.trial_rows, 1000)) - dimensions)
        return sample[torch.arange(size) % len(sample)]

    def _use(self, ids: Tensor) -> None:
        self.ids, self.size = ids, len(ids)
        if self.rows.stored and self.rows.layout:
            self.layout, self._fields = self.rows.layout, self.rows.stacked(ids)
        else:
            reseed(0, self.model.device)
            batch = self.rows.batch(ids, evaluate=True)
            self.layout = Layout(batch, self.size)
            self._fields = self.layout.split(batch)


def close(
    first: Tensor,
    second: Tensor,
    same_shapes: bool = False,
    again: Callable[[], Tensor | None] | None = None,
) -> bool:
    """Whether two results are equal but for rounding.

    Args:
        same_shapes: Whether both runs had tensors of the same shapes, and so rounded much alike.
        again: Repeats the very run that gave ``first``. On a GPU, that shows how much the result
            differs from run to run by itself.
    """
    if first.shape != second.shape or not first.is_floating_point() or not first.numel():
        return first.shape == second.shape and first.equal(second)
    share = 5 * COARSE_EPS if is_low_precision(first) else 1e-4
    share = max(share / 50 if same_shapes else share, 2 * torch.finfo(first.dtype).eps)
    first, second = first.detach(), second.detach().to(first.dtype)
    scale = float(first.nan_to_num(0.0, 0.0, 0.0).abs().max())
    if torch.allclose(first, second, rtol=share, atol=share * scale, equal_nan=True):
        return True
    if again is None or first.is_cpu:
        return False
    gap = float((first - second).abs().max())
    return gap <= _MOST_JITTER * scale and _jitter_explains(gap, first, again)


def _jitter_explains(gap: float, first: Tensor, again: Callable[[], Tensor | None]) -> bool:
    """Whether repeats of one run differ from ``first`` by nearly as much as ``gap``."""
    jitter = 0.0
    for _ in range(_JITTER_REPEATS):
        repeat = again()
        if repeat is None or repeat.shape != first.shape:
            return False
        jitter = max(jitter, float((first - repeat.detach()).abs().max()))
        if jitter == 0:  # The device repeats itself exactly.
            return False
        if _JITTER_MARGIN * jitter >= gap:
            return True
    return False
