"""Which rows belong together."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.errors import UnsupportedSetupError, refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout, clone
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.labels import label_keys
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.rows.source import Source

GroupSpec = int | str | Callable[[Any], Any] | Sequence[Any]


class Groups:
    """A group key for each stored row, from the user's ``groups=``.

    Attributes:
        keys: By row id.
        merges: How often two groups became one, because they share an identical row.
    """

    def __init__(self, spec: GroupSpec, source: Source, ranks: Ranks) -> None:
        self.merges = 0
        self._spec, self._source, self._ranks = spec, source, ranks
        self.keys: list[int] = []
        self._by_row: dict[int, int] = {}
        self._listed: list[int] = []
        self._aligned: Rows | None = None

    def extend(self, rows: Rows) -> None:
        """Label the rows that are new."""
        if not (isinstance(self._spec, int | str) or callable(self._spec) or self._aligned is rows):
            self._by_row, self._aligned = self._align(self._spec, rows), rows
        for part in rows.chunks(torch.arange(len(self.keys), len(rows))):
            self.keys.extend(self._read(rows, part))

    def check(self, batch: Any, ids: Tensor) -> None:
        """A function is called on rebuilt batches. It must say the same of the loader's own."""
        if not callable(self._spec):
            return
        keys = self.keys
        failure = None
        try:
            if _call(self._spec, clone(batch)) != [keys[index] for index in ids.tolist()]:
                raise _depends_on_batch()
        except UnsupportedSetupError as error:
            failure = error
        for error_on_a_rank in filter(None, self._ranks.gather(failure)):
            raise error_on_a_rank

    def _read(self, rows: Rows, ids: Tensor) -> list[int]:
        if isinstance(self._spec, int | str):
            batch = rows.batch(ids, evaluate=True)
            if not rows.stored and isinstance(self._spec, str):  # An attribute, as of graphs.
                found = getattr(batch, self._spec, None)
                batch = batch if found is None or callable(found) else {self._spec: found}
            layout = rows.layout if isinstance(rows, RowTable) else Layout(batch, len(ids))
            return label_keys(layout.values(layout.split(batch), layout.find(self._spec, "groups")))
        if callable(self._spec):
            keys = _call(self._spec, rows.batch(ids, evaluate=True))
        else:
            own = [rows.keys[index] for index in ids.tolist()]
            if isinstance(rows, RowTable) and not self._by_row.keys() >= set(own):
                for index, row in rows.at_index.items():  # A callback has edited these rows.
                    self._by_row.setdefault(rows.keys[row], self._by_row[self._listed[index]])
            keys = [self._by_row[row] for row in own if row in self._by_row]
        if len(keys) != len(ids):
            raise refusal(
                f"groups= gives {len(keys)} labels for a batch of {len(ids)} rows",
                "give one label per row, and keep the rows the same from epoch to epoch",
            )
        half = len(ids) // 2
        if callable(self._spec) and half > 1:
            for part in (slice(half), slice(half, None)):
                if _call(self._spec, rows.batch(ids[part], evaluate=True)) != keys[part]:
                    raise _depends_on_batch()
        return keys

    def _align(self, labels: Sequence[Any], known: Rows) -> dict[int, int]:
        source, rows = self._source, known.listed()
        if rows is None:
            raise refusal(
                "groups= is a list of labels, but the rows have no known order to match it to",
                "put the label in the batch and pass its position or name as groups=",
            )
        self._listed = rows
        shards = self._ranks.gather((rows, labels)) if source.loaders > 1 else [(rows, labels)]
        for rows, labels in shards:
            if len(rows) != len(labels):
                own = "that rank's own" if source.loaders > 1 else "the"
                raise refusal(
                    f"groups= has {len(labels)} labels for a data set of {len(rows)} rows",
                    f"give one label per row of {own} training set, in its order",
                )
        # Identical rows are held out together, so groups that share a row become one.
        by_row: dict[int, int] = {}
        parents: dict[int, int] = {}

        def root(group: int) -> int:
            while group in parents:
                group = parents[group]
            return group

        pairs = (zip(rows, label_keys(labels), strict=True) for rows, labels in shards)
        for row, group in chain.from_iterable(pairs):
            first, this = root(by_row.setdefault(row, group)), root(group)
            if first != this:
                parents[this] = first
        self.merges = len(parents)
        return {row: root(group) for row, group in by_row.items()}


def _call(function: Callable[[Any], Any], batch: Any) -> list[int]:
    try:
        return label_keys(function(batch))
    except UnsupportedSetupError:
        raise
    except Exception as error:
        raise refusal(
            f"taking labels from the groups= function raised {type(error).__name__}: {error}",
            "make it return one label per row, for a batch of any size",
        ) from error


def _depends_on_batch() -> UnsupportedSetupError:
    return refusal(
        "the groups= function gives a row different labels in different batches",
        "compute each label from that row alone. If the label is one value for the whole batch, "
        "have the data set repeat it for each row",
    )
