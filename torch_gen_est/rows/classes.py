"""Telling the rows' classes from the data alone, so that every model stratifies alike."""

import math

import numpy as np

from torch_gen_est.base import limits
from torch_gen_est.base.nest import Path

Classes = tuple[int, ...]  # A row's class, or each of its labels if it may have several.
NO_LABEL = -1  # The class of a row that has none of several labels.
LABEL_NAMES = ("label", "labels", "target", "targets", "y")
_MOST_FIELDS = 4  # Of the fields with one value to a row, the last so many may hold the classes.


class ClassTable:
    """Collects those fields of a data set's rows that may hold classes.

    Such a field has one value to a row, and few distinct values. The evident label field may also
    be one-hot, soft, or several labels. A wrong guess costs only the even spread of the classes.
    """

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._values: dict[Path, np.ndarray] = {}  # For each field of one value, every row's.
        self._bits: dict[Path, np.ndarray] = {}  # For a wider field, the labels that are on.
        self._widths: dict[Path, int] = {}
        self._ruled_out: set[Path] = set()

    @staticmethod
    def candidates(fields: dict[Path, np.ndarray]) -> dict[Path, np.ndarray]:
        """The fields that are worth noting: those with a label's name, if there are any."""
        widths = {
            path: math.prod(field.shape[1:])
            for path, field in fields.items()
            if path and field.dtype.kind != "c"
        }
        paths = [path for path, width in widths.items() if 0 < width <= limits.MOST_CLASSES]
        chosen = [path for path in paths if str(path[-1]).lower() in LABEL_NAMES][:1]
        if not chosen:
            second = [(1,)] if (1,) in fields else list(fields)[1:] if len(fields) == 2 else []
            single = [path for path in paths if widths[path] == 1][-_MOST_FIELDS:]
            chosen = [path for path in second if path in paths] + single
        return {path: fields[path] for path in chosen}

    def note(self, start: int, fields: dict[Path, np.ndarray]) -> None:
        """Take in the fields of the rows from ``start`` on. Each has the shape (rows, ...)."""
        for path, field in self.candidates(fields).items():
            if path in self._ruled_out:
                continue
            table = np.nan_to_num(field.reshape(len(field), -1).astype(float), nan=NO_LABEL)
            rows, width = slice(start, start + len(table)), table.shape[1]
            if self._widths.setdefault(path, width) != width:
                self._rule_out(path)
            elif width == 1:
                if path not in self._values:
                    self._values[path] = np.zeros(self._rows)
                self._values[path][rows] = table[:, 0]
            elif (on := _labels_on(table)) is None:
                self._rule_out(path)
            else:
                if path not in self._bits:
                    self._bits[path] = np.zeros((self._rows, math.ceil(width / 8)), dtype=np.uint8)
                self._bits[path][rows] = np.packbits(on, axis=1)

    def columns(self) -> list[np.ndarray]:
        """Each row's class number in each field of few values, the field with the fewest first."""
        found = []
        for values in self._values.values():
            distinct, numbers = np.unique(values, return_inverse=True)
            if 1 < len(distinct) <= min(limits.MOST_CLASSES, self._rows // 2):
                found.append(numbers)
        return sorted(found, key=np.max)

    @property
    def is_wide(self) -> bool:
        """Whether the label field has an entry for each class."""
        return bool(self._bits)

    def labels(self, rows: np.ndarray) -> list[Classes]:
        """The labels that are on in each of some rows. The label field must be wide."""
        on = np.unpackbits(next(iter(self._bits.values()))[rows], axis=1)
        return [tuple(row.nonzero()[0].tolist()) or (NO_LABEL,) for row in on]

    def _rule_out(self, path: Path) -> None:
        self._ruled_out.add(path)
        self._values.pop(path, None)
        self._bits.pop(path, None)


def _labels_on(table: np.ndarray) -> np.ndarray | None:
    """Which labels are on in each row: its ones, or its likeliest class. None for other numbers."""
    hard = ((table == table.round()) & (table <= 1)).all(1)
    soft = (table >= 0).all(1) & (abs(table.clip(0, 2).sum(1) - 1) < 0.01)
    if not (hard | soft).all():
        return None
    likeliest = np.arange(table.shape[1]) == table.argmax(1)[:, None]
    return np.where(hard[:, None], table == 1, likeliest)
