"""Each row's out-of-sample results, for the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.randomness import reseed
from torch_gen_est.engine.history import History
from torch_gen_est.ensemble.link import class_probabilities
from torch_gen_est.method import Run
from torch_gen_est.probe.study import BLACK_BOX, GIVE_LOSS
from torch_gen_est.replica.context import StepContext
from torch_gen_est.rows.protocol import as_ids

NO_PREDICTIONS = f"There are no predictions for single rows, as {BLACK_BOX}. For them, {GIVE_LOSS}."


class _Columns(NamedTuple):
    prediction: Any
    loss: Tensor
    fold: Tensor | None


class OutOfSample(_Columns):
    """One entry per row, on the CPU. A row that training never used has NaN, and fold -1.

    It unpacks into ``prediction, loss, fold``. If the step is a black box, only the last two can
    be read.

    Attributes:
        prediction: What the model would predict had it not trained on the row, in the form that
            the training step hands to its loss.
        loss: The loss of that prediction.
        fold: The fold that the row is held out with; None unless the method is ``"folds"``.
        target: As the step hands it to its loss. A label is -1 where training never used the row.
        probabilities: For a classifier a column per class, two if it is binary. Otherwise None.
    """

    _target: Tensor | None = None
    _scale: Any = "value"

    @property
    def prediction(self) -> Tensor:  # type: ignore[override]
        if self[0] is None:
            raise RuntimeError(NO_PREDICTIONS)
        return self[0]

    @property
    def target(self) -> Tensor:
        if self._target is None:
            raise RuntimeError(NO_PREDICTIONS)
        return self._target

    @property
    def probabilities(self) -> Tensor | None:
        prediction = self.prediction
        return None if self._scale == "value" else class_probabilities(prediction, self._scale)


@dataclass
class Results:
    """What it takes to look rows up, without the methods.

    Attributes:
        copies: The copies' last weights, if a row's loss takes running one.
    """

    run: Run
    context: StepContext
    assignment: list[int] | None
    copies: list[dict[str, Any]] | None
    target: Tensor | None
    _parked: bool = False

    def park(self) -> None:
        """Leave the device."""
        self.copies, self._parked = copy_to(self.copies, CPU, share=True), True
        self._move(CPU)

    def out_of_sample(self, history: History, best: bool, batch: Any = None) -> OutOfSample:
        """For a batch's rows, or else for the data set's in its order."""
        estimate, rows = history.best if best else history.latest, self.run.rows
        assert estimate is not None
        with self._awake():
            if batch is not None:
                ids = rows.lookup(batch)
            elif (keys := rows.listed()) is not None:
                ids = rows.find(keys)
            else:
                raise ValueError(
                    "The training rows have no fixed order. Pass the batch to look up."
                )
            known = (ids >= 0) & (ids < len(estimate.losses))
            known[known.clone()] = self.run.intake.counts.weights()[ids[known]] > 0
            if not known.any():
                raise ValueError(
                    "Training used none of these rows. Pass a batch just as training_step receives "
                    "it, after any transfer hook."
                )

            def pick(values: Tensor | None) -> Any:
                if values is None:
                    return None
                missing = torch.nan if values.is_floating_point() else -(values.dtype != torch.bool)
                picked = values.new_empty(len(ids), *values.shape[1:]).fill_(missing)
                picked[known] = values[ids[known]]
                return picked

            losses, objective = estimate.losses, self.run.scorer.objective
            if estimate.predictions is None:
                losses = self._row_by_row(ids[known], history.best_copies if best else self.copies)
            folds = None if self.assignment is None else as_ids(self.assignment)
            found = OutOfSample(pick(estimate.predictions), pick(losses), pick(folds))
            if objective and estimate.predictions is not None:
                found._target, found._scale = pick(self.target), objective.loss.scale
        return found

    def _row_by_row(self, ids: Tensor, copies: list[dict[str, Any]] | None) -> Tensor:
        run, losses = self.run, torch.full((len(self.run.rows),), torch.nan, dtype=torch.float64)
        assert self.assignment is not None
        for fold, weights in enumerate(copies or ()):
            run.scratch.module.load_state_dict(weights)
            for row in (row for row in set(ids.tolist()) if self.assignment[row] == fold):
                reseed(0, run.training.device)
                own = as_ids(run.rows.filled([row]))
                value = run.scorer.read(run.scratch, run.rows.batch(own, True), 1, self.context)[0]
                losses[row] = value.item() / (1 if run.scorer.averaged else len(own))
        return losses.to(torch.promote_types(run.scratch.parameters[0].dtype, torch.float32))

    @contextmanager
    def _awake(self) -> Iterator[None]:
        """The user's hooks and step may hold tensors that are still on the training device."""
        with default_device(CPU), self.run.training.isolated(), torch.inference_mode(False):
            if self._parked:
                self._move(self.run.training.device)
            try:
                yield
            finally:
                if self._parked:
                    self._move(CPU)

    def _move(self, device: torch.device) -> None:
        if self.run.training.device != CPU:
            self.run.scratch.module.to(device)
            self.run.rows.move(device)
