"""Telling which training row each of the rows given to ``calibrate`` is.

A row must be predicted by the copy that held it out. Any other copy has trained on it, and would
make the intervals too narrow. Rows go by the data set's order, which is checked by *fingerprints*:
one hash for each row of each tensor. Where the data have no order, the fingerprints alone tell.

A target could be found from its fingerprint by trying values, so only the inputs keep theirs. Of
the other tensors a *digest* is kept, which can only confirm all rows at once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.errors import warn
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.table import as_ids

_MOST = 0.9  # This share of a tensor's rows must be found in a field, for it to be that field.
_FEW_VALUES = 32  # So few distinct values, such as class numbers, can be a field's by chance.


class TrainingRows(NamedTuple):
    """The ``n`` distinct rows of a fit, by id.

    Attributes:
        fold: ``(n,)``, the copy that held each row out.
        groups: ``(n,)``, a number for each row's group; None if the rows are independent.
        used: ``(n,)``, whether training still used the row.
        fingerprints: ``(fields, n)``, for each tensor of the batches that ``forward`` takes.
        order: The id of the row at each index of the data set, or -1 if training never saw it.
            None if the rows have no order.
        verbatim: Whether ``forward`` takes tensors of the batch as they are, so that its inputs
            must have these fingerprints.
        digests: The :func:`digest` of each other tensor, over the rows that are used.
    """

    fold: Tensor
    groups: Tensor | None
    used: Tensor
    fingerprints: Tensor
    order: Tensor | None
    verbatim: bool
    digests: Sequence[list[int]] = ()


def fingerprints(nest: Any, rows: int) -> list[Tensor]:
    """Hash each row of the nest's tensors that have so many rows, whatever their dtype."""
    tensors = [t for t in tensors_in(nest) if t.layout == torch.strided and t.shape[:1] == (rows,)]
    return [as_ids(row_keys([(t.real if t.is_complex() else t).float()])) for t in tensors]


def digest(prints: Tensor, ids: Tensor) -> list[int]:
    """Sum up some rows' fingerprints twice: whichever row has which, and then with their ids."""
    return [int(prints.sum()), int((prints * (2 * ids + 1)).sum())]


def identify(rows: TrainingRows, x: Any, y: Tensor) -> Tensor:
    """Return the id of each given row, or -1 if it is not to be calibrated on.

    Raises:
        ValueError: If these are not the training rows, or it cannot be told which is which.
    """
    inputs, [target] = fingerprints(x, len(y)), fingerprints(y, len(y))
    labelled = ~y.isnan().reshape(len(y), -1).all(1)
    if rows.order is not None:
        ids = rows.order
        remedy = f"Give all {len(ids)} rows of the training data set, in its own order"
    else:
        ids = _look_up(rows, inputs, len(y))
        ids = ids.where(ids >= 0, _look_up(rows, [*inputs, target], len(y)))
        remedy = (
            "Give the rows that training used. If equal inputs are in several folds, train with "
            "groups= that gives them one label"
        )
    refusal = ValueError(
        "x and y could not be identified as the training rows, and each must be predicted by the "
        f"copy that held it out. {remedy}, with the values that the training step received."
    )
    if len(ids) != len(y):
        raise refusal
    used = (ids >= 0) & rows.used[ids]
    kept = used & labelled
    if not labelled.any():
        return ids.where(kept, -1)
    found_few = kept.sum() < _MOST * min(int(labelled.sum()), len(rows.fold))
    fields = rows.fingerprints[:, ids[kept]]

    def agrees(given: Tensor) -> bool | None:
        found = digest(given[used], ids[used])
        verdicts = [known == found for known in rows.digests if known[0] == found[0]]
        return any(verdicts) if verdicts else _agrees(given[kept], fields)

    *of_x, of_y = map(agrees, (*inputs, target))
    if False in (*of_x, of_y) or (rows.verbatim and not any(of_x)):
        raise refusal
    if rows.order is None and found_few:
        raise refusal
    if not (any(of_x) or of_y):
        warn(
            "Neither x nor y is a tensor of the training batches, so calibrate cannot check that "
            "these are the training rows in the data set's order. If they are not, the intervals "
            "will be wrong."
        )
    return ids.where(kept, -1)


def _agrees(given: Tensor, fields: Tensor) -> bool | None:
    """Whether a tensor has a field's values at the same rows. None if it has no field's values."""
    verdicts = []
    for field in fields:
        occurs = torch.isin(given, field)
        is_varied = len(given[occurs].unique()) > _FEW_VALUES and occurs.float().mean() >= _MOST
        if is_varied or given.sort().values.equal(field.sort().values):
            verdicts.append(bool((given == field)[occurs].all()))
    return any(verdicts) if verdicts else None


def _look_up(rows: TrainingRows, given: Sequence[Tensor], count: int) -> Tensor:
    """Find the id of a row with the same fingerprints; -1 if none, or if folds differ in that."""
    ours, theirs = [], []
    for tensor in given:
        shares = [float(torch.isin(tensor, field).float().mean()) for field in rows.fingerprints]
        if shares and max(shares) >= _MOST:
            ours.append(tensor.tolist())
            theirs.append(rows.fingerprints[shares.index(max(shares))].tolist())
    folds = rows.fold.tolist()
    id_of: dict[tuple[int, ...], int] = {}
    for row, key in enumerate(zip(*theirs, strict=True)):
        first = id_of.setdefault(key, row)
        if first >= 0 and folds[first] != folds[row]:
            id_of[key] = -1
    return as_ids([id_of.get(key, -1) for key in zip(*ours, strict=True)] or [-1] * count)
