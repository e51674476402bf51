"""Which fold each row belongs to."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.classes import LABEL_NAMES, NO_LABEL, Classes
from torch_gen_est.rows.compact import CompactMap
from torch_gen_est.rows.hashing import shuffled_keys
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext


class Assignment:
    """Puts each new group of rows in the fold that is shortest of its classes, or else of rows.

    Without ``groups=``, each row is a group. Groups that arrive together are taken largest first
    and then by key. A key is a hash, so the result is random, but it does not depend on the order
    of the rows in a step. It depends on nothing but the seed and what ``extend`` is given.

    >>> assignment = Assignment(folds=3)
    >>> assignment.extend([7, 5, 7, 9])
    >>> assignment.rows
    [0, 1, 0, 2]

    Attributes:
        rows: Each row's fold.
    """

    def __init__(self, folds: int, seed: int = 0) -> None:
        self._seed = seed
        self.rows: list[int] = []
        self._groups = CompactMap()  # Each group's fold, by its key.
        self._group_count = 0
        self._sizes = [0] * folds
        self._by_class: dict[int, list[int]] = {}  # For each class, its rows in each fold.
        self._single_labels = True  # Whether each group is one row of one class.

    def extend(
        self,
        groups: Sequence[int],
        classes: Sequence[Classes] | None = None,
        folds: Sequence[int | None] | None = None,
    ) -> None:
        """Add rows, given their group keys, and the ``folds`` of those for which one was chosen.

        A group stays in the fold of its first row, whatever was chosen for the others.
        """
        counts = Counter(groups)
        earlier = zip(counts, self._groups.get_all(list(counts)), strict=True)
        fold_of = {group: fold for group, fold in earlier if fold is not None}
        self._group_count += len(counts) - len(fold_of)
        for group, chosen in zip(groups, folds or [None] * len(groups), strict=True):
            if chosen is not None:
                fold_of.setdefault(group, chosen)
        tallies: dict[int, dict[int, int]] = {group: {} for group in counts}
        totals: dict[int, int] = {}  # The rows of each class, with those that are being added.
        for group, labels in zip(groups, classes or [(0,)] * len(groups), strict=True):
            self._single_labels &= len(labels) == 1
            for label in labels:
                tallies[group][label] = tallies[group].get(label, 0) + 1
                if label not in totals:
                    totals[label] = sum(self._by_class.setdefault(label, [0] * len(self._sizes)))
                totals[label] += 1
        rows = len(self.rows) + len(groups)
        self._single_labels &= self._group_count == rows

        shuffled = dict(zip(counts, shuffled_keys(list(counts), self._seed).tolist(), strict=True))

        def order(group: int) -> tuple[int, ...]:
            size, key = counts[group], shuffled[group]
            if self._seed:  # Groups whose sizes all differ would have one order for every seed.
                size = math.ceil(size * (1 - key % 1024 / 2048))
            return group not in fold_of, -size, min(tallies[group]), key

        for group in sorted(counts, key=order):
            if group not in fold_of:
                fold_of[group] = self._best_fold(tallies[group], totals, rows)
            fold = fold_of[group]
            self._sizes[fold] += counts[group]
            for label, count in tallies[group].items():
                self._by_class[label][fold] += count
        self._groups.update(fold_of.items())
        self.rows += [fold_of[group] for group in groups]

    def _best_fold(self, tally: dict[int, int], totals: dict[int, int], rows: int) -> int:
        """Choose the fold for a group that has ``tally`` rows of each class.

        The choice adds least to the sum of the squared shares that the folds have of each class,
        so a rare class counts as much as a common one. Single rows of one class keep the folds
        even by themselves. Other groups may not join a fold that is well ahead of the smallest.
        """
        sizes = self._sizes
        smallest, even = min(sizes), rows / len(sizes)

        def cost(fold: int) -> tuple[bool, float, int]:
            crowding, lacks_a_class = 0.0, False
            for label, count in tally.items():
                held = self._by_class[label][fold]
                crowding += count * held / totals[label] ** 2
                lacks_a_class |= not held
            slack = limits.FOLD_SLACK_FOR_A_MISSING_CLASS if lacks_a_class else limits.FOLD_SLACK
            too_large = not self._single_labels and sizes[fold] - smallest > slack * even
            return too_large, crowding, sizes[fold]

        return min(range(len(sizes)), key=cost)

    def check(self, data: Intake, all_seen: bool, notices: Notices) -> None:
        """Refuse or warn if the groups do not allow folds that describe the user's model.

        Args:
            all_seen: Whether no further rows are expected.
        """
        groups, count, rows = data.groups, self._group_count, len(self.rows)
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
) -> list[Classes] | None:
    """The classes of each of these rows, if the target is known and is made of class labels.

    The target is what the step gives a classifier's loss. Under any other loss of the user's own
    it is the field named ``target``, or else the batch's evident label field.
    """
    objective = profile.objective
    is_classifier = objective is not None and objective.loss.scale != "value"
    if not ids or (objective and not is_classifier and objective.loss.name != "given loss"):
        return None
    targets = []
    for part in rows.chunks(torch.arange(ids.start, ids.stop)):
        filled = as_ids(rows.filled(part.tolist(), profile.required_batch_size))
        batch = rows.batch(filled, evaluate=True)
        if is_classifier:
            found: Tensor | None = profile.score(model, batch, len(filled), context)[1]
        else:
            found = label_field(batch, len(filled), target)
        if found is None:
            return None
        targets.append(found[: len(part)].reshape(len(part), -1))
    if len({found.shape[1] for found in targets}) > 1 or targets[0].is_complex():
        return None
    table = torch.cat(targets).detach().cpu().double().nan_to_num(-1.0)
    several_classes = objective is not None and objective.loss.scale.endswith("s")
    if table.shape[1] > 1 and several_classes and targets[0].is_floating_point():
        table = table.argmax(1, keepdim=True).double()  # The labels are one-hot, or soft.
    return _as_classes(table)


def label_field(batch: Any, rows: int, target: int | str | None = None) -> Tensor | None:
    """The field of a batch that is named ``target``, or else the one that evidently holds labels.

    That is a field with a label's usual name, the second item of a tuple, or the second of two
    fields. A wrong choice costs only the even spread of the classes.
    """
    layout = Layout(batch, rows)
    if target is not None:
        return layout.field(batch, layout.find(target, "target"))
    fields = layout.tensor_fields()
    # A batch that is a single tensor has one field, whose path is empty.
    last_keys = {index: layout.paths[index][-1] for index in fields if layout.paths[index]}
    named = [index for index, key in last_keys.items() if str(key).lower() in LABEL_NAMES]
    second = [index for index in fields if layout.paths[index] == (1,)]
    evident = named or second or (fields[1:] if len(fields) == 2 else [])
    return layout.field(batch, evident[0]) if evident else None


def _as_classes(table: Tensor) -> list[Classes] | None:
    """Read ``(rows, columns)`` as one class to a row, or as labels that are on where they are 1."""
    if not 0 < table.shape[1] <= limits.MOST_CLASSES or (table != table.round()).any():
        return None
    if table.shape[1] == 1:
        few = table.max() < limits.MOST_CLASSES
        return [(label,) for label in table[:, 0].long().tolist()] if few else None
    if table.max() > 1:
        return None
    return [tuple(row.nonzero()[0].tolist()) or (NO_LABEL,) for row in (table == 1).numpy()]
