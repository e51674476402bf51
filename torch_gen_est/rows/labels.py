"""What decides a row's fold: its group, its class, its place, or the user's own choice."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_gen_est.base.errors import Notices, UsersCode, refusal
from torch_gen_est.base.nest import Path
from torch_gen_est.rows.batches import Layout, clone
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.lists import label_keys, match_list, readings, warn_of_order
from torch_gen_est.rows.source import Source
from torch_gen_est.rows.table import as_ids

GroupSpec = int | str | Callable[[Any], Any] | Sequence[Any]

COUNT_INSTEAD = "put each row's label in the batch, and pass its position or name as groups="
_GROUPS = UsersCode("the groups= function", "have it return one label per row, for any batch")
_MOST_LABELS = 64  # A wider field of zeros and ones is taken for features, and not for labels.


class Labels(NamedTuple):
    """Four integers for each of some rows, on the CPU.

    Attributes:
        place: The row's index in the data set, or -1.
        group: A key for its label under ``groups=``, or 0 without that option.
        kind: A key for its class, or 0 if the rows have no evident classes.
        fold: Its entry in a list in ``folds=``, or -1.
    """

    place: Tensor
    group: Tensor
    kind: Tensor
    fold: Tensor


class Labeller:
    """Finds the labels of rows, from their batch and from the user's arguments."""

    def __init__(
        self,
        groups: GroupSpec | None,
        folds: Sequence[int] | None,
        target: int | str | None,
        notices: Notices,
    ) -> None:
        self.has_groups = groups is not None
        self._groups, self._target, self._notices = groups, target, notices
        self._lists: dict[str, Any] = {"folds": folds} if folds else {}
        if not (groups is None or isinstance(groups, int | str) or callable(groups)):
            self._lists["groups"] = groups
        self._by_place: dict[str, np.ndarray] = {}
        self._class_field: Path | None = None

    def read_from(self, source: Source) -> None:
        """Match the lists to a data set with indices."""
        assert source.reader is not None
        self.expect(len(source.reader.dataset), source.reader.dataset, source.sampled)

    def expect(
        self, rows: int | None, dataset: Any = None, sampled: Sequence[int] | None = None
    ) -> None:
        """Match the lists to data of so many rows. None means that the data have no order."""
        for name, values in self._lists.items() if rows else ():
            options = readings(dataset, rows or 0, sampled)
            pairs = match_list(values, options, name, label_keys if name == "groups" else list)
            warn_of_order(values, options, name, self._notices)
            self._by_place[name] = np.full(rows or 0, -1)
            self._by_place[name][[place for place, _ in pairs]] = [value for _, value in pairs]

    def of(self, batch: Any, places: Sequence[int]) -> Labels:
        """Label the rows of a batch, which are at these places of the data set."""
        layout, listed = Layout(batch, len(places)), {}
        for name in self._lists:
            if name not in self._by_place or places[0] < 0:
                problem = f"{name}= is a list, but the rows have no fixed order to match it to"
                raise refusal(problem, COUNT_INSTEAD)
            listed[name] = self._by_place[name][list(places)]
        groups = listed["groups"] if "groups" in listed else self._groups_in(batch, layout, places)
        folds = listed.get("folds", [-1] * len(places))
        return Labels(*map(as_ids, (places, groups, self._classes(batch, layout, places), folds)))

    def check(self, batch: Any, reverse: Callable[[], Any]) -> None:
        """Refuse a function in ``groups=`` that labels the reversed batch in another way."""
        if callable(self._groups) and self._call(batch) != self._call(reverse())[::-1]:
            raise refusal(
                "the groups= function gives a row different labels in different batches",
                "compute each label from that row alone",
            )

    def joined(self, columns: Sequence[Tensor], keys: list[int]) -> Labels:
        """Return the labels of rows with these keys, so that copies of a row can share a fold.

        Groups that share a row become one.
        """
        labels = Labels(*columns)
        distinct, first, row = np.unique(keys, return_index=True, return_inverse=True)
        if len(distinct) == len(keys):
            return labels
        if moved := int((labels.fold != labels.fold[first[row]]).sum()):
            self._notices.warn(
                "moved rows",
                "folds= puts copies of one row in different folds, where a copy of the model would "
                f"be scored on what it has trained on. So {moved} of the {len(keys)} rows are held "
                "out in the fold of their first occurrence instead. To count identical rows as "
                "separate, add a row number to the batch.",
            )
        names, group = np.unique(labels.group.numpy(), return_inverse=True)
        links = coo_array((np.ones(len(keys)), (group, group[first[row]])), (len(names),) * 2)
        component = connected_components(links, directed=False)[1]
        name_of_component = names[np.unique(component, return_index=True)[1]]
        return labels._replace(group=as_ids(name_of_component[component[group]]))

    def _groups_in(self, batch: Any, layout: Layout, places: Sequence[int]) -> list[int]:
        if callable(self._groups):
            keys = self._call(batch)
        elif isinstance(self._groups, int | str):
            # A batch that is an object, such as one of graphs, has its labels in an attribute.
            values = getattr(batch, str(self._groups), None)
            if values is None or callable(values):
                values = layout.values(batch, layout.find(self._groups, "groups"))
            keys = label_keys(values)
        else:
            keys = [0] * len(places)
        if len(keys) != len(places):
            raise refusal(
                f"groups= gives {len(keys)} labels for a batch of {len(places)} rows",
                "give one label per row",
            )
        return keys

    def _call(self, batch: Any) -> list[int]:
        assert callable(self._groups)
        with _GROUPS:
            return label_keys(self._groups(clone(batch)))

    def _classes(self, batch: Any, layout: Layout, places: Sequence[int]) -> list[int]:
        """Return a key for each row's class. A wrong guess costs only the classes' even spread.

        The classes are in ``target=``, or else in the field of whole numbers that has the fewest
        distinct values in the first batch.
        """
        positions: Sequence[int] = range(len(layout.paths))
        if self._target is not None:
            positions = [layout.find(self._target, "target")]
        fields = {layout.paths[position]: layout.values(batch, position) for position in positions}
        if self._class_field is None:
            kinds = {path: _kinds(field) for path, field in fields.items() if _may_be_labels(field)}
            self._class_field = min(reversed(kinds), key=kinds.__getitem__, default=("",))
        field = fields.get(self._class_field)
        return [0] * len(places) if field is None else row_keys([field.float()])


def _may_be_labels(field: Any) -> bool:
    """Whether a field has one whole number for each row, or a few zeros and ones."""
    if not isinstance(field, Tensor) or field.is_complex():
        return False
    if not 0 < field[0].numel() <= _MOST_LABELS:
        return False
    values = field.float().nan_to_num(0.0)
    return values.equal(values.round() if field[0].numel() == 1 else (values == 1).float())


def _kinds(field: Tensor) -> float:
    """Count a field's distinct rows. A constant field may hide a rare class, so it ranks second."""
    count = len(torch.unique(field.float().nan_to_num(0.0).cpu(), dim=0))
    return count if count > 1 else 2.5
