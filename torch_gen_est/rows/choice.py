"""Finding out from one batch whether rows can be stored, or must be read again by index."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.randomness import reseed
from torch_gen_est.rows.batches import Layout, MisfitError
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.matching import reconcile
from torch_gen_est.rows.reader import Reader


@dataclass(frozen=True)
class Findings:
    """What reading a batch's items again has shown.

    Attributes:
        is_plain: Whether each row is a fixed function of one item, whatever else is in the batch,
            and in evaluation as in training. Only then can rows be stored, and cut out of one
            batch to be put into another.
        runs_start_hook: The value that ``Reader.runs_start_hook`` should have from here on.
    """

    is_plain: bool
    runs_start_hook: bool


def examine(batch: Any, indices: Sequence[Any], reader: Reader, device: torch.device) -> Findings:
    """Read a batch's items again, in several ways, to find out whether the batch is plain.

    This may set ``reader.runs_loader``. It reseeds the generators, which the caller restores.
    """
    if reader.loader is not None:
        reconcile(batch, indices, reader, device)
    try:
        layout = Layout(batch)
        delivered = row_keys(layout.split(batch))
        rebuilder = _Rebuilder(layout, indices, reader, device)
        rebuilt = rebuilder.keys(indices)
        if rebuilt != delivered:  # The last hook before the step may be what changed the batch.
            reader = replace(reader, runs_start_hook=True)
            rebuilder = _Rebuilder(layout, indices, reader, device)
            rebuilt = rebuilder.keys(indices)
        is_plain = (
            rebuilder.ignores_seed(rebuilt)
            and rebuilder.has_separate_rows(rebuilt)
            and rebuilder.ignores_mode(rebuilt)
        )
    except MisfitError:
        # Such batches cannot be compared, so the last hook has to be taken to matter.
        return Findings(is_plain=False, runs_start_hook=True)
    except Exception as error:
        if not is_user_error(error):
            raise
        is_plain = True  # The items cannot be read again, so rows can only be known by content.
    return Findings(is_plain=is_plain, runs_start_hook=reader.runs_start_hook)


def shared_layout(batch: Any, rows: int) -> Layout | None:
    """The batch's layout if the batch is tensors of ``rows`` rows, and otherwise None."""
    with suppress(MisfitError):
        layout = Layout(batch)
        if len(layout.split(batch)[0]) == rows:
            return layout
    return None


@dataclass(frozen=True)
class _Rebuilder:
    """Builds the batch of ``indices`` again, whole or in pieces. A piece may raise a misfit."""

    layout: Layout
    indices: Sequence[Any]
    reader: Reader
    device: torch.device

    def keys(self, piece: Sequence[Any], seed: int = 0) -> list[int]:
        """The row keys of a batch that is built from the indices in ``piece`` alone."""
        reseed(seed, self.device)
        batch = self.reader.batch(piece)
        if len(piece) < len(self.indices) and not self.layout.has_same_constants(batch):
            raise MisfitError.of("a part of the batch depends on all of its rows")
        return row_keys(self.layout.split(batch))

    def ignores_seed(self, keys: list[int]) -> bool:
        """Whether other seeds give the same ``keys`` as seed 0 did."""
        return all(
            self.keys(self.indices, seed) == keys for seed in range(1, limits.BATCH_SEEDS_TRIED)
        )

    def ignores_mode(self, keys: list[int]) -> bool:
        """Whether the hooks give the same ``keys`` in evaluation as in training.

        A batch with other fields counts as the same, as the training step could not be given it.
        """
        reseed(0, self.device)
        evaluated = self.reader.batch(self.indices, evaluate=True)
        if Layout(evaluated).paths != self.layout.paths:
            return True
        return row_keys(self.layout.split(evaluated)) == keys

    def has_separate_rows(self, keys: list[int]) -> bool:
        """Whether rows keep their ``keys`` in other company, which padding or mixing prevents."""
        if len(self.indices) == 1 and self.reader.form != "list":
            others = range(min(len(self.reader.dataset), limits.BATCH_PIECES_TRIED))
            return all(self._is_alike(index) for index in others)
        # The pieces are pairs, except that the last takes all the remaining rows.
        starts = range(0, min(len(self.indices) - 1, 2 * limits.BATCH_PIECES_TRIED), 2)
        pieces = [self.indices[start:stop] for start, stop in itertools.pairwise([*starts, None])]
        if len(pieces) < 2:
            return True
        return [key for piece in pieces for key in self.keys(piece)] == keys

    def _is_alike(self, index: int) -> bool:
        """Whether the batch of one other item has the same shapes and constant tensors.

        Items that come one at a time may differ in length, or have one label for the whole item.
        """
        other = self.reader.batch([index])
        self.layout.split(other)  # This raises a misfit if the shapes differ.
        return self.layout.has_same_constants(other, Tensor)
