"""Folds that the user has chosen, as one number for each row."""

from collections.abc import Sequence

from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.compact import CompactMap
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.labels import match_list, readings, warn_of_order
from torch_gen_est.rows.protocol import Rows

NEEDS_ORDER = "folds= has a fold for each row, but the rows have no known order to match it to"
COUNT_INSTEAD = (
    "pass the number of folds. To choose the folds yourself, also put each row's fold in the "
    "batch, and pass its position or name as groups="
)


class GivenFolds:
    """Matches the user's fold numbers to the rows, as a list of ``groups=`` is matched.

    Identical rows are one row to us, and apart they would leak. So all go to the fold of the first
    in the data set, as do groups that such rows join. Every rank must make the same calls.
    """

    def __init__(
        self, numbers: Sequence[int], data: Intake, ranks: Ranks, notices: Notices
    ) -> None:
        self._numbers, self._data, self._ranks, self._notices = numbers, data, ranks, notices
        self._matched_to: Rows | None = None  # Row keys change if another ``Rows`` takes over.
        self._listed: list[int] = []  # The row key at each index of the data set.
        self._fold_of = CompactMap()  # The fold for each row key.

    def folds(self, new: range) -> list[int | None]:
        """The fold of each of these rows, or None if this rank knows of none."""
        rows = self._data.rows
        if self._matched_to is not rows:
            self._match(rows)
        folds = self._fold_of.get_all(rows.keys[new.start : new.stop])
        for place, index in enumerate(self._data.first_indices[new.start : new.stop]):
            # A callback may have changed the row since the data set gave it.
            if folds[place] is None and 0 <= index < len(self._listed):
                folds[place] = self._fold_of.get(self._listed[index])
        return folds

    def _match(self, rows: Rows) -> None:
        source, groups, listed = self._data.source, self._data.groups, rows.listed()
        if listed is None:
            raise refusal(NEEDS_ORDER, COUNT_INSTEAD)
        options = readings(source.reader and source.reader.dataset, len(listed), source.sampled)
        own, per_rank = (listed, self._numbers, options), source.loaders > 1
        whose = "that rank's own" if per_rank else "the"
        pairs: list[tuple[int, int]] = []
        for keys, numbers, possible in self._ranks.gather(own) if per_rank else [own]:
            matched = match_list(numbers, possible, whose, "folds", list)
            warn_of_order(numbers, possible, "folds", self._notices)
            pairs += [(keys[index], fold) for index, fold in matched]
        # Groups that the user's own labels spread over folds are refused as their rows arrive.
        joined = groups.of_row_key if groups and groups.merges else {}
        first: dict[int, int] = {}
        folds = [first.setdefault(joined.get(key, key), fold) for key, fold in pairs]
        if len(set(folds)) < 2:
            raise refusal(
                "folds= leaves all training rows in one fold, so no copy has rows to train on",
                "give these rows at least two fold numbers",
            )
        if moved := sum(fold != given for fold, (_, given) in zip(folds, pairs, strict=True)):
            self._notices.warn(
                "moved rows",
                f"folds= puts identical rows{', or their groups,' if joined else ''} in different "
                f"folds, where a copy would be scored on what it has trained on. So {moved} of "
                f"the {len(pairs)} rows are held out in the fold of their first occurrence "
                "instead. To count identical rows as separate, add a row number to the batch.",
            )
        self._fold_of = CompactMap(zip((key for key, _ in pairs), folds, strict=True))
        self._listed, self._matched_to = listed, rows
