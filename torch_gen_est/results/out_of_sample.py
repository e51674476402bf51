"""Each row's out-of-sample results, for the user."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import warn
from torch_gen_est.base.nest import copy_to
from torch_gen_est.ensemble.link import class_probabilities
from torch_gen_est.onsager.record import OnsagerRecord, as_ranges
from torch_gen_est.results.candidate import of_run
from torch_gen_est.results.scorecard import Scorecard
from torch_gen_est.step.taps import RETURN_THE_DICT

NO_PREDICTIONS = f"The training step's prediction is not known. To show it, {RETURN_THE_DICT}."


class _Columns(NamedTuple):
    prediction: Any
    loss: Tensor
    fold: Tensor | None


class OutOfSample(_Columns):
    """One entry per row, on the CPU. A row that training never used has NaN, and fold -1.

    It unpacks into ``prediction, loss, fold``. If the step's prediction is not known, only the
    last two can be read. ``compare`` takes it, also after ``torch.save`` and ``torch.load``.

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
    _candidate: dict[str, Any] | None = None  # The fields of a ``Candidate`` with these rows.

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


# It holds only tensors and plain values, so a default ``torch.load`` may build it.
torch.serialization.add_safe_globals([OutOfSample])


def out_of_sample(card: Scorecard, batch: Any) -> OutOfSample:
    """Return the results of a batch's rows, or else of the data set's in its order."""
    ids, used = _find(card, batch)
    losses = card.estimate.losses
    if card.loss is None:
        alone = card.single_row_losses(ids[used])
        if alone is None:
            warn(
                "The training step gives no loss for a single row, so each row has the loss of the "
                "held-out batch that it was scored in."
            )
        else:
            losses = losses.index_put((ids[used],), alone.to(losses))
    prediction = card.predictions if card.has_predictions else None
    found = OutOfSample(*(_pick(column, ids, used) for column in (prediction, losses, card.fold)))
    if card.has_predictions:
        found._target, found._scale = _pick(card.target, ids, used), card.profile.scale
    kept = ids[used].unique()
    order = torch.searchsorted(kept, ids.contiguous()).where(used, -1)
    found._candidate = vars(of_run(card, None).take(kept)) | {"order": order, "card": None}
    return found


def onsager_record(card: Scorecard, batch: Any) -> OnsagerRecord:
    """Return the paper's quantities, for the same rows as :func:`out_of_sample`."""
    estimate = card.estimate
    ids, used = _find(card, batch)
    found, curvature = copy_to(estimate.onsager, CPU), None
    if "curvature" in found:
        places = torch.full((len(card),), -1)
        places[found["tracked"]] = torch.arange(len(found["tracked"]))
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


def _find(card: Scorecard, batch: Any) -> tuple[Tensor, Tensor]:
    """Return the ids of the rows that are asked for, and whether the estimate has each of them."""
    ids = card.rows.order() if batch is None else card.rows.lookup(batch)
    if ids is None:
        raise ValueError("The training rows have no fixed order. Pass the batch to look up.")
    used = (ids >= 0) & (ids < len(card))
    if not used.any():
        raise ValueError(
            "Training used none of these rows. Pass a batch just as training_step receives it, "
            "after any transfer hook."
        )
    return ids, used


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
