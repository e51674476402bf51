"""Rows that are identical: copies of one row, or separate rows that agree by chance."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from torch_gen_est.rows.hashing import object_key, row_keys


def are_by_chance(fields: Sequence[Tensor]) -> bool:
    """Whether chance explains the repeats among these rows, as it does in a table of categories.

    Shuffling each column by itself destroys real copies, and leaves the repeats that chance gives.
    Neighbouring columns of which no row has two switched on are one category, and move together.

    >>> import torch
    >>> answers = torch.randint(2, (100, 3), generator=torch.Generator().manual_seed(0))
    >>> are_by_chance([answers]), are_by_chance([torch.eye(20).cumsum(0).repeat(2, 1)])
    (True, False)
    """
    generator, rows = np.random.default_rng(0), len(fields[0])
    found = rows - len(set(row_keys(fields)))
    alike = np.zeros(rows, dtype=np.int64)  # Shuffled rows that agree so far share a number.
    order, taken = np.arange(rows), np.zeros(rows, dtype=bool)
    for column in (column for field in fields for column in field[..., None].flatten(1).T):
        codes = np.unique(row_keys([column]), return_inverse=True)[1]
        values = column.float().nan_to_num(np.inf).cpu().numpy()
        is_on = values > values.min()
        if (is_on & taken).any():
            order, taken = generator.permutation(rows), np.zeros(rows, dtype=bool)
        taken |= is_on
        distinct, alike = np.unique(alike * rows + codes[order], return_inverse=True)
        if 2 * (rows - len(distinct)) < found:
            return False
    return found > 0


def numbered(keys: Iterable[int], seen: Counter[int]) -> list[int]:
    """Give each repeat of a key a key of its own. ``seen`` counts the keys so far, and is updated.

    Identical rows are interchangeable, so it does not matter which of them gets which number.
    """
    own = []
    for key in keys:
        own.append(object_key((key, seen[key])) if seen[key] else key)
        seen[key] += 1
    return own
