"""Finding the same training rows in several runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.results.scorecard import Scorecard
from torch_gen_est.rows.table import as_ids

# Runs on one data set may leave out different rows, as under drop_last, but must share this many.
_LEAST_COMMON_SHARE = 0.9
# Values count as the same if they differ by at most this share, which allows for half precision.
_TOLERANCE = 1e-3


class Paired(NamedTuple):
    """A run, and its ids of the rows that all runs have. Their order is the same in every run."""

    name: Any
    card: Scorecard
    ids: Tensor


def pair_rows(cards: Mapping[Any, Scorecard]) -> list[Paired]:
    """Pair the runs' rows, or raise ``ValueError`` if they have other rows or other groups.

    Rows are paired by their place in the data set if all runs have the same rows or the same
    targets at each place, so their features may differ. Otherwise they are paired by their keys.
    """
    runs = _by_place(cards) or _by_key(cards)
    for run in runs[1:]:
        _check_same_groups(runs[0], run)
    return runs


def is_close(found: Tensor, wanted: Tensor) -> bool:
    """Whether two tensors have nearly the same entries, in whatever shape and precision."""
    found, wanted = (tensor.flatten().double().nan_to_num() for tensor in (found, wanted))
    return len(found) == len(wanted) and bool((found - wanted).norm() <= _TOLERANCE * wanted.norm())


def _by_place(cards: Mapping[Any, Scorecard]) -> list[Paired] | None:
    orders = [order for card in cards.values() if (order := card.rows.order()) is not None]
    if len(orders) < len(cards) or len({len(order) for order in orders}) > 1:
        return None
    ids, sizes = torch.stack(orders), torch.tensor([[len(card)] for card in cards.values()])
    used = (ids >= 0) & (ids < sizes)
    if used.all(0).sum() < _LEAST_COMMON_SHARE * used.sum(1).max():
        return None
    common = ids[:, used.all(0)].unique(dim=1)  # The copies of a row share its id, and count in it.
    runs = [Paired(name, cards[name], own) for name, own in zip(cards, common, strict=True)]
    return runs if all(_have_same_rows(runs[0], run) for run in runs[1:]) else None


def _have_same_rows(first: Paired, second: Paired) -> bool:
    if as_ids(first.card.rows.keys)[first.ids].equal(as_ids(second.card.rows.keys)[second.ids]):
        return True
    have_targets = first.card.has_predictions and second.card.has_predictions
    return have_targets and is_close(first.card.target[first.ids], second.card.target[second.ids])


def _by_key(cards: Mapping[Any, Scorecard]) -> list[Paired]:
    keys = {name: card.rows.keys[: len(card)] for name, card in cards.items()}
    first = next(iter(keys))
    for name, own in keys.items():
        if set(own) != set(keys[first]):
            raise ValueError(
                f"{first!r} and {name!r} trained on other rows: they used {len(keys[first])} and "
                f"{len(own)}, and have {len(set(own) & set(keys[first]))} in common. Their errors "
                "cannot be paired. Fit both on all rows of one data set, with the same targets in "
                "the same order."
            )
    return [Paired(name, cards[name], as_ids(own).argsort()) for name, own in keys.items()]


def _check_same_groups(first: Paired, second: Paired) -> None:
    """Refuse runs that hold out other sets of rows together. The groups' labels may differ."""
    if first.card.rows.groups is None and second.card.rows.groups is None:
        return
    labels = [run.card.draws[run.ids] for run in (first, second)]
    pairs = len(torch.stack(labels).unique(dim=1).T)
    if any(len(own.unique()) != pairs for own in labels):
        raise ValueError(
            f"{first.name!r} and {second.name!r} have other groups, so their errors answer "
            "different questions. Fit both with the same groups=."
        )
