"""Rows keep their ids, whatever order they come in."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.source import Source

# Rows 0 and 1 differ only in their target.
X = torch.tensor([[0.0, 1.0], [0.0, 1.0], [2.0, 0.0], [3.0, 1.0], [4.0, 0.0], [5.0, 1.0]])
Y = torch.arange(6)
IN_ORDER = [[0, 1, 2, 3], [4, 5]]


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(
    later=st.lists(st.sampled_from(IN_ORDER) | st.lists(st.integers(0, 5), min_size=1, max_size=6)),
    indexed=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
)
def test_ids_survive_a_loader_that_leaves_its_first_order(later, dtype, indexed):
    store = RowTable(Layout((X, Y)), Source(), Ranks(), MemoryBudget(10**6))
    for rows in [*IN_ORDER, *IN_ORDER, *later]:
        (ids,) = store.admit([X[rows].to(dtype), Y[rows]], rows if indexed else None)
        assert ids.tolist() == rows
    assert len(store) == len(X)


@pytest.mark.parametrize("count", [0, 1, 32, 33, 1000])
def test_chunks_cover_all_rows_within_the_batch_size(count):
    store = RowTable(Layout((X, Y)), Source(), Ranks(), MemoryBudget(10**6))
    store.largest_batch = 32
    parts = store.chunks(range(count))
    assert [row for part in parts for row in part] == list(range(count))
    assert all(min(count, 16) <= len(part) <= 32 for part in parts)
