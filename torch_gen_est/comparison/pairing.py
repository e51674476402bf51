"""Finding the same training rows in several runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.engine.scorecard import Scorecard
from torch_gen_est.rows.protocol import as_ids


class Paired(NamedTuple):
    """A run, and its ids of the rows that all runs have. Their order is the same in every run."""

    name: Any
    card: Scorecard
    ids: Tensor


class _Known(NamedTuple):
    """The id of each row that a run used, by a key; and the keys of all its data, sorted."""

    ids: dict[int, int]
    data: list[int]


def pair_rows(cards: Mapping[Any, Scorecard]) -> list[Paired]:
    """Pair the runs' rows, or raise ``ValueError`` if they have other rows or other groups.

    Rows are known as the training step got them. If that differs between the runs, as it does
    under another precision or ``drop_last``, they are known by their items in the data set.
    """
    names, known = list(cards), [_as_trained(card) for card in cards.values()]
    if any(own.data != known[0].data for own in known):
        known = [_as_items(card) or own for card, own in zip(cards.values(), known, strict=True)]
    common = sorted(set(known[0].ids).intersection(*(own.ids for own in known)))
    for name, own in zip(names, known, strict=True):
        if own.data != known[0].data:
            raise _other_rows(names[0], name, known[0], own)
    for name, own in zip(names, known, strict=True):
        if len(common) < limits.NEARLY_ALL_ROWS * len(own.ids):
            fewest = min(range(len(names)), key=lambda i: len(own.ids.keys() & known[i].ids))
            raise _other_rows(name, names[fewest], own, known[fewest])
    runs = [
        Paired(name, cards[name], as_ids([own.ids[key] for key in common]))
        for name, own in zip(names, known, strict=True)
    ]
    for run in runs[1:]:
        _check_same_groups(runs[0], run)
    return runs


def _as_trained(card: Scorecard) -> _Known:
    keys, used = card.lookup.data.rows.keys, card.counts.nonzero()[:, 0].tolist()
    ids = {keys[row]: row for row in used}
    return _Known(ids, sorted(ids))


def _as_items(card: Scorecard) -> _Known | None:
    """The rows by their items, or None if the run has no data set with one item to a row."""
    rows, reader = card.lookup.data.rows, card.lookup.data.source.reader
    with card.lookup.on_training_device():
        listed = rows.listed() if reader else None
        if reader is None or listed is None or len(listed) != len(reader.dataset):
            return None
        items = reader.keys(range(len(listed)))
    used = set(card.counts.nonzero()[:, 0].tolist())
    pairs = zip(items, rows.find(listed).tolist(), strict=True)
    return _Known({item: row for item, row in pairs if row in used}, sorted(items))


def _other_rows(first: Any, second: Any, one: _Known, other: _Known) -> ValueError:
    return ValueError(
        f"{first!r} and {second!r} trained on other rows: they used {len(one.ids)} and "
        f"{len(other.ids)}, and have {len(one.ids.keys() & other.ids)} in common. Their errors "
        "cannot be paired. Fit both on all rows of one data set. To compare features or their "
        "scaling, choose and scale them inside the model. To compare augmentations, move them from "
        "the data set to on_after_batch_transfer, under `if self.trainer.training`."
    )


def _check_same_groups(first: Paired, second: Paired) -> None:
    """Refuse runs that hold out other sets of rows together. The groups' labels may differ."""
    labels = [
        run.ids if run.card.groups is None else run.card.groups[run.ids] for run in (first, second)
    ]
    pairs = len(torch.stack(labels).unique(dim=1).T)
    if any(len(own.unique()) != pairs for own in labels):
        raise ValueError(
            f"{first.name!r} and {second.name!r} have other groups, so their errors answer "
            "different questions. Fit both with the same groups=."
        )
