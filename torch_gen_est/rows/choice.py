"""Finding out from the first batch how a row can be known."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.randomness import reseed
from torch_gen_est.rows.batches import Layout, MisfitError
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.reader import Reader

_SEEDS = 4  # Augmentation may skip some batches.
_PAIRS = 8


def is_plain(batch: Any, indices: Sequence[Any], reader: Reader, device: torch.device) -> bool:
    """Whether each row of a batch is a fixed function of one item, whatever else is in the batch.

    Only then can rows be stored, and cut out of one batch to be put into another. This also sets
    ``reader.edited``.
    """

    def keys(part: Sequence[Any], seed: int = 0) -> list[int]:
        reseed(seed, device)
        again = reader.batch(part)
        if len(part) < len(indices) and not layout.has_same_constants(again):
            raise MisfitError.of("a part of the batch depends on all of its rows")
        return row_keys(layout.split(again))

    def is_alike(index: int) -> bool:
        """Items that come one at a time may differ in length, or have one label for all of it."""
        layout.split(other := reader.batch([index]))
        return layout.has_same_constants(other, Tensor)

    try:
        layout = Layout(batch)
        real = row_keys(layout.split(batch))
        if (whole := keys(indices)) != real:
            reader.edited = True
            whole = keys(indices)
        if any(keys(indices, seed) != whole for seed in range(1, _SEEDS)):
            return False
        if len(indices) == 1 and reader.form != "list":
            return all(map(is_alike, range(min(len(reader.dataset), _PAIRS))))
        cuts = [*range(0, min(len(indices) - 1, 2 * _PAIRS), 2), None]
        parts = [indices[start:stop] for start, stop in itertools.pairwise(cuts)]
        return len(parts) < 2 or [key for part in parts for key in keys(part)] == whole
    except MisfitError:
        reader.edited = True
        return False
    except Exception as error:
        if not is_user_error(error):
            raise
        return True  # The items cannot be read again, which leaves their content.


def shared_layout(batch: Any, rows: int) -> Layout | None:
    """The batch's layout, if it is tensors of so many rows."""
    with suppress(MisfitError):
        layout = Layout(batch)
        if len(layout.split(batch)[0]) == rows:
            return layout
    return None
