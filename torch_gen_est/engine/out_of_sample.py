"""Each row's out-of-sample results, for the user."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.errors import UnsupportedSetupError, warn
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.randomness import reseed
from torch_gen_est.engine.choice import BLACK_BOX, GIVE_LOSS
from torch_gen_est.engine.history import History
from torch_gen_est.engine.scoring import Estimate
from torch_gen_est.ensemble.link import class_probabilities
from torch_gen_est.onsager.record import OnsagerRecord, as_ranges
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext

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
class RowLookup:
    """Finds rows in an estimate. It outlives the methods, so it holds what it needs of them.

    Attributes:
        model: A copy of the model, into which it may load any weights.
        assignment: Each row's fold, under folds.
        copies: The fold copies' last weights, if the step is a black box.
        target: Each row's target, if the loss is recognised.
    """

    data: Intake
    model: ModelCopy
    profile: StepProfile
    context: StepContext
    assignment: list[int] | None
    copies: list[dict[str, Any]] | None
    target: Tensor | None
    _parked: bool = False

    def park(self) -> None:
        """Move everything to the CPU, to free the training device."""
        self.copies, self._parked = copy_to(self.copies, CPU, share=True), True
        self._move(CPU)

    def out_of_sample(self, history: History, best: bool, batch: Any = None) -> OutOfSample:
        """The best or the latest results: of a batch's rows, or of the data set's in its order."""
        estimate, objective = history.best if best else history.latest, self.profile.objective
        assert estimate is not None
        with self.on_training_device():
            ids, used = self._used_ids(estimate, batch)
            losses = estimate.losses
            if estimate.predictions is None:
                copies = history.best_copies if best else self.copies
                losses = self._finest_losses(estimate, ids[used], copies)
            folds = None if self.assignment is None else as_ids(self.assignment)
            columns = estimate.predictions, losses, folds
            found = OutOfSample(*(_pick(column, ids, used) for column in columns))
            if objective and estimate.predictions is not None:
                found._target, found._scale = _pick(self.target, ids, used), objective.loss.scale
        return found

    def onsager(self, estimate: Estimate, batch: Any = None) -> OnsagerRecord:
        """The paper's quantities at an estimate, for the same rows as :meth:`out_of_sample`."""
        assert estimate.onsager is not None
        found, curvature = copy_to(estimate.onsager, CPU), None
        with self.on_training_device():
            ids, used = self._used_ids(estimate, batch)
            if "curvature" in found:
                tracked = found["tracked"]
                places = torch.full((len(estimate.losses),), -1)
                places[tracked] = torch.arange(len(tracked))
                places = _pick(places, ids, used)
                curvature = _pick(found["curvature"], places, places >= 0)
            return OnsagerRecord(
                step=estimate.step,
                test_error=estimate.values["test_error"],
                train_error=estimate.values["train_error"],
                pre_gradient=_pick(found["pre_gradient"], ids, used),
                curvature=curvature,
                rho=found.get("rho"),
                tau=found.get("tau"),
                blocks=as_ranges(found.get("blocks")),
                corrected=_pick(found["corrected"], ids, used),
            )

    def scores(self, weights: dict[str, Any], ids: Tensor) -> Tensor:
        """These rows' predictions under other weights. For a black box, their batches' losses."""
        rows, model, profile, parts = self.data.rows, self.model, self.profile, []
        with self.on_training_device():
            with model.writable():
                model.module.load_state_dict(weights)
            for own in rows.chunks(ids):
                reseed(0, model.device)
                filled = as_ids(rows.filled(own.tolist(), profile.required_batch_size))
                scored = profile.score(model, rows.batch(filled, True), len(filled), self.context)
                parts.append(scored[0][: len(own)].cpu())
        return torch.cat(parts)

    def single_row_losses(self, ids: Tensor, copies: list[dict[str, Any]] | None) -> Tensor | None:
        """These rows' losses under a black box, or None if its step cannot take a single row."""
        with self.on_training_device(), suppress(UnsupportedSetupError, *MISFITS):
            return self._row_by_row(ids, copies)[ids]
        return None

    def _used_ids(self, estimate: Estimate, batch: Any) -> tuple[Tensor, Tensor]:
        """The ids of the rows that are asked for, and whether the estimate has each of them."""
        ids = self._ids(batch)
        used = (ids >= 0) & (ids < len(estimate.losses))
        used[used.clone()] = self.data.counts.weights()[ids[used]] > 0
        if not used.any():
            raise ValueError(
                "Training used none of these rows. Pass a batch just as training_step receives "
                "it, after any transfer hook."
            )
        return ids, used

    def _ids(self, batch: Any) -> Tensor:
        rows = self.data.rows
        if batch is not None:
            return rows.lookup(batch)
        keys = rows.listed()
        if keys is None:
            raise ValueError("The training rows have no fixed order. Pass the batch to look up.")
        return rows.find(keys)

    def _finest_losses(
        self, estimate: Estimate, ids: Tensor, copies: list[dict[str, Any]] | None
    ) -> Tensor:
        """A black box's loss for each row, or its batch's if the step cannot take a single row."""
        try:
            return self._row_by_row(ids, copies)
        except Exception as error:
            if not is_user_error(error):
                raise
            warn(
                f"The training step fails on a single row ({type(error).__name__}), so each row "
                "has the loss of the held-out batch that it was scored in."
            )
        return estimate.losses

    def _row_by_row(self, ids: Tensor, copies: list[dict[str, Any]] | None) -> Tensor:
        """Each row's loss under a black box, from running its fold's copy on that row alone."""
        rows, model, profile = self.data.rows, self.model, self.profile
        losses = torch.full((len(rows),), torch.nan, dtype=torch.float64)
        assert self.assignment is not None
        for fold, weights in enumerate(copies or ()):
            with model.writable():
                model.module.load_state_dict(weights)
            for row in (row for row in set(ids.tolist()) if self.assignment[row] == fold):
                reseed(0, model.device)
                repeated = as_ids(rows.filled([row], profile.required_batch_size))
                [value] = profile.score(model, rows.batch(repeated, True), 1, self.context)
                losses[row] = value.item() / (1 if profile.averaged else len(repeated))
        return losses.to(torch.promote_types(model.parameters[0].dtype, torch.float32))

    @contextmanager
    def on_training_device(self) -> Iterator[None]:
        """Go back to the device for a while, as the user's code may hold tensors that are there."""
        with default_device(CPU), self.model.runner.isolated(), torch.inference_mode(False):
            if self._parked:
                self._move(self.model.device)
            try:
                yield
            finally:
                if self._parked:
                    self._move(CPU)

    def _move(self, device: torch.device) -> None:
        if self.model.device != CPU:
            self.model.module.to(device)
            self.data.rows.move(device)


def _pick(column: Tensor | None, ids: Tensor, used: Tensor) -> Any:
    """``column[ids]``, with NaN, -1 or False wherever a row was not ``used``."""
    if column is None:
        return None
    if column.is_floating_point():
        missing = torch.nan
    else:
        missing = False if column.dtype == torch.bool else -1
    picked = column.new_empty(len(ids), *column.shape[1:]).fill_(missing)
    picked[used] = column[ids[used]]
    return picked
