"""What an ensemble remembers of the fit that made it, besides the held-out predictions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch_gen_est.base.nest import copy_to
from torch_gen_est.ensemble.link import Link
from torch_gen_est.ensemble.training_rows import TrainingRows


class Lineage(NamedTuple):
    """How the members are called, and which rows they trained on.

    Attributes:
        entry: For a model without a ``forward``, the name of the submodule to call in its place.
        checked: Whether the fit saw that a deep copy of the model runs its own weights.
        link: Where in the output the loss's prediction is, if that was found.
        rows: What ``calibrate`` needs. An ensemble that was built by hand has none.
    """

    entry: str = ""
    checked: bool = False
    link: Link | None = None
    rows: TrainingRows | None = None

    @classmethod
    def of(cls, saved: Mapping[str, Any]) -> "Lineage":
        """Read it from plain data, in which any entry may be missing."""
        link, rows = saved.get("link"), copy_to(saved.get("rows"), "cpu")
        return cls(
            entry=saved.get("entry", ""),
            checked=saved.get("checked", False),
            link=Link(*link) if link else None,
            rows=TrainingRows(**rows) if rows else None,
        )

    def plain(self) -> dict[str, Any]:
        """The data that :meth:`of` reads."""
        link, rows = self.link and list(self.link), self.rows and self.rows._asdict()
        return {**self._asdict(), "link": link, "rows": rows}
