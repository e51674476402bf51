"""Telling which training row each of the rows given to ``calibrate`` is.

A row must be predicted by the copy that held it out. Any other copy has trained on it, and would
make the intervals too narrow. So rows are recognised by *fingerprints*: one hash for each row of
each tensor. The data set's order is used where it is known and the fingerprints bear it out.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.errors import warn
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.protocol import as_ids

# Of the rows that are looked up by content, at least this share must be found.
_LEAST_FOUND = 0.9
# With more distinct values than this, a tensor does not share half of them with a field by chance.
_FEW_VALUES = 32


class TrainingRows(NamedTuple):
    """The ``n`` distinct rows of a fit, by id.

    Attributes:
        fold: ``(n,)``, the copy that held each row out.
        groups: ``(n,)``, a number for each row's group; None if the rows are independent.
        used: ``(n,)``, whether training still used the row.
        fingerprints: ``(fields, n)``, for each tensor of the batches.
        order: The id of the row at each index of the data set, or -1 if training never saw it.
            None if the rows have no order.
        verbatim: Whether ``forward`` takes tensors of the batch as they are, so that its inputs
            must have these fingerprints.
    """

    fold: Tensor
    groups: Tensor | None
    used: Tensor
    fingerprints: Tensor
    order: Tensor | None
    verbatim: bool


class _Match(NamedTuple):
    """The fingerprints of a given tensor, and of the field of the batches that it seems to be."""

    given: Tensor
    field: Tensor


def fingerprints(nest: Any, rows: int) -> list[Tensor]:
    """Hash each row of the nest's tensors that have so many rows, whatever their dtype."""
    tensors = [t for t in tensors_in(nest) if t.layout == torch.strided and t.shape[:1] == (rows,)]
    return [as_ids(row_keys([(t.real if t.is_complex() else t).float()])) for t in tensors]


def identify(rows: TrainingRows, x: Any, y: Tensor) -> Tensor:
    """Return the id of each given row, or -1 if it is not to be calibrated on.

    Raises:
        ValueError: If these are not the training rows, or it cannot be told which is which.
    """
    labelled = ~y.isnan().reshape(len(y), -1).all(1)
    [target] = fingerprints(y, len(y))
    inputs = fingerprints(x, len(y))
    matches = [match for given in inputs if (match := _best_match(given, rows))]
    ids = _by_order(rows, matches, target)
    if ids is None:
        ids = _by_content(rows, matches, target, labelled)
    seen = ids >= 0
    if _is_out_of_order(target[seen], rows.fingerprints[:, ids[seen]]):
        raise ValueError(
            "y holds the training targets, but not in the order of the training rows. Give x and y "
            "in the data set's own order, not as a shuffling loader yields them."
        )
    return ids.where(seen & rows.used[ids] & labelled, -1)


def _best_match(given: Tensor, rows: TrainingRows) -> _Match | None:
    """Find the field with which a tensor has most rows in common, if that is half or more."""
    own, best, most = given.unique(), None, 0
    for field in rows.fingerprints:
        theirs = field.unique()
        common = int(torch.isin(own, theirs).sum())
        if common > most and 2 * common >= min(len(own), len(theirs)):
            best, most = _Match(given, field), common
    return best


def _by_order(rows: TrainingRows, matches: Sequence[_Match], target: Tensor) -> Tensor | None:
    """The ids if the rows are the whole data set in its order; None if they are not."""
    order = rows.order
    if order is None or len(order) != len(target) or (rows.verbatim and not matches):
        return None
    seen = order >= 0
    by_index = rows.fingerprints[:, order[seen]]
    for given, field in matches:
        agrees = given[seen] == by_index
        if not rows.verbatim:  # Augmentation or padding may have changed some rows.
            agrees |= ~torch.isin(given[seen], field)
        if not agrees.all(1).any():
            return None
    inputs_tell = any(len(given.unique()) > 1 for given, _ in matches)
    target_tells = bool(((target[seen] == by_index).sum(1) >= _LEAST_FOUND * seen.sum()).any())
    if not (inputs_tell or target_tells or _is_out_of_order(target[seen], by_index)):
        warn(
            "Neither x nor y is a tensor of the training batches, so calibrate cannot check that "
            "these are the training rows in the data set's order. If they are not, the intervals "
            "will be wrong."
        )
    return order


def _by_content(
    rows: TrainingRows, matches: Sequence[_Match], target: Tensor, labelled: Tensor
) -> Tensor:
    """Look each row up by its inputs, and where that is not enough by its target too."""
    target_match = _best_match(target, rows)
    ids = _look_up(rows, matches, len(target))
    if target_match and (matches or not rows.verbatim):
        ids = ids.where(ids >= 0, _look_up(rows, [*matches, target_match], len(target)))
    found, wanted = int(((ids >= 0) & labelled).sum()), int(labelled.sum())
    if found >= _LEAST_FOUND * wanted or len(ids.unique()) > _LEAST_FOUND * len(rows.fold):
        return ids

    repeats = bool(matches) and all(torch.isin(*match).all() for match in matches)
    if rows.order is not None:
        remedy = f"Give all {len(rows.order)} rows of the training data set, in its own order"
    elif repeats:
        remedy = (
            "Equal inputs are in different folds. Train with groups= that gives them one label, "
            "such as groups=lambda batch: [str(row) for row in batch[0].tolist()]"
        )
    else:
        remedy = "Give the rows that training used, in any order"
    if rows.verbatim and not repeats:
        remedy += ", with the values and the precision that the training step received"
    elif rows.order is None and not repeats:
        remedy += ". If the step prepares its inputs before it calls the model, move that into "
        remedy += "forward, so that x is a tensor of the batch"
    raise ValueError(
        f"Only {found} of these {wanted} rows could be identified among the training rows, and "
        f"each must be predicted by the copy that held it out. {remedy}."
    )


def _look_up(rows: TrainingRows, matches: Sequence[_Match], count: int) -> Tensor:
    """The id of a row with the same fingerprints; -1 if there is none, or one in another fold."""
    folds = rows.fold.tolist()
    id_of: dict[tuple[int, ...], int] = {}
    for row, key in enumerate(zip(*(match.field.tolist() for match in matches), strict=True)):
        first = id_of.setdefault(key, row)
        if first >= 0 and folds[first] != folds[row]:
            id_of[key] = -1
    keys = zip(*(match.given.tolist() for match in matches), strict=True)
    return as_ids([id_of.get(key, -1) for key in keys] or [-1] * count)


def _is_out_of_order(given: Tensor, fields: Tensor) -> bool:
    """Whether a tensor has the values of one of the fields ``(fields, rows)``, at other rows."""
    suspected = False
    for field in fields:
        occurs = torch.isin(given, field)
        varied = len(given[occurs].unique()) > _FEW_VALUES and 2 * occurs.sum() >= len(given)
        if varied or given.sort().values.equal(field.sort().values):
            if (given == field).sum() >= _LEAST_FOUND * occurs.sum():
                return False
            suspected = True
    return suspected
