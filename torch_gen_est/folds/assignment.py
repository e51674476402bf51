"""Which fold each row belongs to."""

from collections import Counter
from collections.abc import Sequence

import torch

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext


class Assignment:
    """Puts each new group of rows in the smallest of the folds that have the fewest of its class.

    Without ``groups=``, each row is a group. Groups that arrive together are taken largest first
    and then by key. A key is a hash, so the result is random, but it does not depend on the order
    of the rows in a step.

    >>> assignment = Assignment(folds=3)
    >>> assignment.extend([7, 5, 7, 9])
    >>> assignment.rows
    [0, 1, 0, 2]

    Attributes:
        rows: Each row's fold.
        groups: Each group's fold, by its key.
    """

    def __init__(self, folds: int) -> None:
        self.rows: list[int] = []
        self.groups: dict[int, int] = {}
        self._sizes = [0] * folds
        self._by_class = Counter[tuple[int, int]]()  # Rows, by class and fold.

    def extend(
        self,
        groups: Sequence[int],
        classes: Sequence[int] | None = None,
        folds: Sequence[int] | None = None,
    ) -> None:
        """Add rows, given their group keys, and their ``folds`` if an earlier run chose those."""
        if folds is not None:
            self.groups.update(zip(groups, folds, strict=True))
        counts, class_of = Counter(groups), dict(zip(groups, classes or (), strict=False))

        def order(group: int) -> tuple[int, ...]:
            return group not in self.groups, -counts[group], class_of.get(group, 0), group

        for group in sorted(counts, key=order):
            label = class_of.get(group, 0)
            loads = [(self._by_class[label, fold], size) for fold, size in enumerate(self._sizes)]
            fold = self.groups.setdefault(group, loads.index(min(loads)))
            self._sizes[fold] += counts[group]
            self._by_class[label, fold] += counts[group]
        self.rows += [self.groups[group] for group in groups]

    def check(self, data: Intake, all_seen: bool, notices: Notices) -> None:
        """Refuse or warn if the groups do not allow folds that describe the user's model.

        Args:
            all_seen: Whether no further rows are expected.
        """
        groups, count, rows = data.groups, len(self.groups), len(self.rows)
        merged = ""
        if groups and groups.merges:
            merged = f" ({count + groups.merges} labels, but groups that share a row count as one)"
        if all_seen and count < 2:
            unit = "distinct row" if groups is None else "group"
            raise refusal(
                f"the data has a single {unit}{merged}, so nothing can be held out",
                f"train on at least two {unit}s",
            )
        if groups is None:
            return
        # The share of the rows that a row's copy trains on: on average, and with even folds.
        kept = 1 - sum((size / rows) ** 2 for size in self._sizes)
        even = 1 - 1 / len(self._sizes)
        more_to_come = rows < limits.NEARLY_ALL_ROWS * (data.source.rows or 0)
        if kept < limits.LEAST_KEPT_SHARE * even:
            remedy = "Use finer groups, if they are still independent of each other"
            if more_to_come:
                remedy += f", or train on more than these {rows} of the data set's rows"
            notices.warn(
                "uneven groups",
                f"The rows fall into few or uneven groups: {count} so far{merged}. On average a "
                f"row is predicted by a copy that trains on {kept:.0%} of the rows, where even "
                f"folds would give {even:.0%}, so the estimate describes a model with much less "
                f"data than yours. {remedy}.",
            )
        elif count == rows and not more_to_come:
            notices.warn(
                "single rows",
                "groups= gives every row a label of its own, so it keeps no rows together. Check "
                "that it names the labels, and not the features or a row number.",
            )


def read_classes(
    rows: Rows,
    ids: range,
    profile: StepProfile,
    target: int | str | None,
    model: ModelCopy,
    context: StepContext,
) -> list[int] | None:
    """The class of each of these rows, if the target is known and is one label for each.

    The target is what the step gives its loss. For a black box it is the field named ``target``.
    """
    objective = profile.objective
    may_be_classes = objective.loss.scale != "value" if objective else target is not None
    if not ids or not may_be_classes:
        return None
    targets = []
    for part in rows.chunks(torch.arange(ids.start, ids.stop)):
        filled = as_ids(rows.filled(part.tolist(), profile.required_batch_size))
        batch = rows.batch(filled, evaluate=True)
        if objective:
            found = profile.score(model, batch, len(filled), context)[1]
        else:
            layout = Layout(batch, len(filled))
            found = layout.field(batch, layout.find(target or 0, "target"))
        targets.append(found[: len(part)].reshape(len(part), -1))
    if len({found.shape[1] for found in targets}) > 1:
        return None
    table = torch.cat(targets).cpu().double().nan_to_num(-1.0)
    several_classes = objective is not None and objective.loss.scale.endswith("s")
    if table.shape[1] > 1 and several_classes and targets[0].is_floating_point():
        table = table.argmax(1, keepdim=True).double()  # The labels are one-hot, or soft.
    if table.shape[1] != 1 or (table != table.round()).any() or table.max() >= limits.MOST_CLASSES:
        return None
    return table[:, 0].long().tolist()
