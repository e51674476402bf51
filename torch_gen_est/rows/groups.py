"""Finding the group of each row. The rows of a group are held out together."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.errors import Notices, UnsupportedSetupError, refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout, clone
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.labels import label_keys, match_list, readings, warn_of_order
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.rows.source import Source

GroupSpec = int | str | Callable[[Any], Any] | Sequence[Any]


class Groups:
    """Keeps a group key for each row, from the user's ``groups=``.

    That option is the position or name of a field of the batch, a function of the batch, or a list
    with one label for each row: of the loader's data set, of one under it, or of its sampler.

    Attributes:
        keys: The group key of each row, by row id.
        merges: How often two groups became one, because they share an identical row.
        of_row_key: The group key for each row key, once a list of labels has been matched.
    """

    def __init__(self, spec: GroupSpec, source: Source, ranks: Ranks, notices: Notices) -> None:
        self.keys: list[int] = []
        self.merges = 0
        self._spec = spec
        self._source = source
        self._ranks = ranks
        # The rest serves a list of labels.
        self._matched_to: Rows | None = None  # Row keys change if another ``Rows`` takes over.
        self._listed: list[int] = []  # The row key at each index of the data set.
        self.of_row_key: dict[int, int] = {}
        self._notices = notices

    @property
    def is_list(self) -> bool:
        """Whether the labels were given as a list, and are not found in the batch."""
        return not (isinstance(self._spec, int | str) or callable(self._spec))

    def extend(self, rows: Rows) -> None:
        """Label the rows that are new."""
        spec = self._spec
        if not isinstance(spec, int | str) and not callable(spec) and self._matched_to is not rows:
            self._match_list(spec, rows)
        for ids in rows.chunks(torch.arange(len(self.keys), len(rows))):
            if isinstance(spec, int | str):
                self.keys.extend(self.of_batch(rows.batch(ids, evaluate=True), len(ids), rows))
            elif callable(spec):
                self.keys.extend(_keys_from_function(spec, rows, ids))
            else:
                self.keys.extend(self._keys_from_list(rows, ids))

    def of_batch(self, batch: Any, size: int, rows: Rows) -> list[int]:
        """The group keys of a batch of ``size`` rows. The labels must not be a list."""
        if isinstance(self._spec, int | str):
            return _keys_from_field(self._spec, batch, size, rows)
        assert callable(self._spec)
        return _call(self._spec, batch)

    def of_items(self, indices: list[int], rows: Rows, fetched: dict[Any, Any]) -> list[int]:
        """The group keys of some items of the data set. Those in ``fetched`` are not read again."""
        reader, keys = self._source.reader, []
        assert reader is not None
        for part in rows.chunks(range(len(indices))):
            own = rows.filled(indices[part.start : part.stop], 0)
            keys += self.of_batch(reader.batch(own, True, fetched), len(own), rows)[: len(part)]
        return keys

    def of_list(self, size: int) -> np.ndarray:
        """The key of the label that the list has for each index of a data set of ``size`` rows."""
        source, keys = self._source, np.zeros(size, dtype=np.int64)
        options = readings(source.reader and source.reader.dataset, size, source.sampled)
        for index, key in match_list(self._spec, options, "the", "groups", label_keys):
            keys[index] = key
        return keys

    def check(self, batch: Any, ids: Tensor) -> None:
        """Refuse a function that labels the loader's own batch otherwise than the rebuilt ones.

        If it does so on any rank, every rank raises.
        """
        if not callable(self._spec):
            return
        failure = None
        try:
            if _call(self._spec, clone(batch)) != [self.keys[row] for row in ids.tolist()]:
                raise _depends_on_batch()
        except UnsupportedSetupError as error:
            failure = error
        for failure_on_rank in self._ranks.gather(failure):
            if failure_on_rank is not None:
                raise failure_on_rank

    def _keys_from_list(self, rows: Rows, ids: Tensor) -> list[int]:
        """The group keys of some rows, from the list that ``_match_list`` has matched."""
        wanted = [rows.keys[row] for row in ids.tolist()]
        if isinstance(rows, RowTable) and any(key not in self.of_row_key for key in wanted):
            # A callback has changed these rows since the data set gave them, so go by index.
            for index, row in rows.at_index.items():
                if (group := self.of_row_key.get(self._listed[index])) is not None:
                    self.of_row_key.setdefault(rows.keys[row], group)
        keys = [self.of_row_key[key] for key in wanted if key in self.of_row_key]
        _require_one_each(keys, ids)
        return keys

    def _match_list(self, labels: Sequence[Any], rows: Rows) -> None:
        """Pair the labels with the data set's rows, in its order, to find each row key's group."""
        listed = rows.listed()
        if listed is None:
            raise refusal(
                "groups= is a list of labels, but the rows have no known order to match it to",
                "put the label in the batch and pass its position or name as groups=",
            )
        self._listed = listed
        source = self._source
        options = readings(source.reader and source.reader.dataset, len(listed), source.sampled)
        per_rank = source.loaders > 1
        own = listed, labels, options
        whose = "that rank's own" if per_rank else "the"
        pairs: list[tuple[int, int]] = []
        for row_keys, given, possible in self._ranks.gather(own) if per_rank else [own]:
            matched = match_list(given, possible, whose, "groups", label_keys)
            warn_of_order(given, possible, "groups", self._notices)
            pairs += [(row_keys[index], key) for index, key in matched]
        self.of_row_key, self.merges = merge_groups(pairs)
        self._matched_to = rows


def merge_groups(pairs: Iterable[tuple[int, int]]) -> tuple[dict[int, int], int]:
    """The group of each row key, from pairs of row key and group key, and the number of merges.

    Identical rows are held out together, so groups that share a row become one.
    """
    first_group: dict[int, int] = {}
    merged_into: dict[int, int] = {}

    def root(group: int) -> int:
        while group in merged_into:
            group = merged_into[group]
        return group

    for row, group in pairs:
        first = root(first_group.setdefault(row, group))
        this = root(group)
        if first != this:
            merged_into[this] = first
    return {row: root(group) for row, group in first_group.items()}, len(merged_into)


def _keys_from_field(field: int | str, batch: Any, size: int, rows: Rows) -> list[int]:
    """The group keys of a batch of ``size`` rows, from its field with this position or name."""
    if not rows.stored and isinstance(field, str):
        # A batch that is an object, such as one of graphs, has its labels in an attribute.
        attribute = getattr(batch, field, None)
        if attribute is not None and not callable(attribute):
            batch = {field: attribute}
    layout = rows.layout if isinstance(rows, RowTable) else Layout(batch, size)
    return label_keys(layout.values(layout.split(batch), layout.find(field, "groups")))


def _keys_from_function(function: Callable[[Any], Any], rows: Rows, ids: Tensor) -> list[int]:
    """The group keys of some rows, from a function that must say the same of each half of them."""
    keys = _call(function, rows.batch(ids, evaluate=True))
    _require_one_each(keys, ids)
    half = len(ids) // 2
    if half > 1:
        for part in (slice(half), slice(half, None)):
            if _call(function, rows.batch(ids[part], evaluate=True)) != keys[part]:
                raise _depends_on_batch()
    return keys


def _require_one_each(keys: list[int], ids: Tensor) -> None:
    if len(keys) != len(ids):
        raise refusal(
            f"groups= gives {len(keys)} labels for a batch of {len(ids)} rows",
            "give one label per row, and keep the rows the same from epoch to epoch",
        )


def _call(function: Callable[[Any], Any], batch: Any) -> list[int]:
    """The keys of the labels that the user's function gives. Its errors become refusals."""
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
