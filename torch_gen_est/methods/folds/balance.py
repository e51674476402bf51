"""Whether the groups allow folds that say something about the user's model."""

from torch_gen_est.base.errors import refusal
from torch_gen_est.methods.folds.assignment import Assignment
from torch_gen_est.methods.protocol import Run
from torch_gen_est.rows.groups import Groups

_LEAST_KEPT = 0.75  # Of the share of the rows that a copy trains on when folds are even.
_MOST = 0.9  # With less of the data set than this, a group's other rows may be yet to come.


def check_balance(
    assignment: Assignment, folds: int, groups: Groups | None, run: Run, all_seen: bool
) -> None:
    count, rows = len(assignment.groups), len(assignment.rows)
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
    kept = 1 - float((assignment.rows.bincount() / rows).square().sum())
    even = 1 - 1 / folds
    partial = rows < _MOST * (run.source.rows or 0)
    if kept < _LEAST_KEPT * even:
        remedy = "Use finer groups, if they are still independent of each other"
        if partial:
            remedy += f", or train on more than these {rows} of the data set's rows"
        run.notices.warn(
            "uneven groups",
            f"The rows fall into few or uneven groups: {count} so far{merged}. On average a row "
            f"is predicted by a copy that trains on {kept:.0%} of the rows, where even folds "
            f"would give {even:.0%}, so the estimate describes a model with much less data than "
            f"yours. {remedy}.",
        )
    elif count == rows and not partial:
        run.notices.warn(
            "single rows",
            "groups= gives every row a label of its own, so it keeps no rows together. Check "
            "that it names the labels, and not the features or a row number.",
        )
