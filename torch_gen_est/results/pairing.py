"""Finding the same training rows in several runs."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.results.candidate import Candidate

# Runs on one data set may leave out different rows, as under drop_last, but must share this many.
_LEAST_COMMON_SHARE = 0.9
# Values count as the same if they differ by at most this share, which allows for half precision.
_TOLERANCE = 1e-3


def pair_rows(runs: Mapping[Any, Candidate]) -> tuple[dict[Any, Candidate], Tensor | None]:
    """Give the runs the same rows in one order, or raise if they have other rows or other groups.

    Rows are paired by their place in the data set if all runs have the same rows or the same
    targets at each place, so their features may differ. Otherwise they are paired by their keys.

    Returns:
        The runs, and a mask of the places in the data set that they hold, if paired by place.
    """
    paired, places = _by_place(runs) or (_by_key(runs), None)
    (first, one), *others = paired.items()
    for name, other in others:
        if not _have_same_groups(one, other):
            raise ValueError(
                f"{first!r} and {name!r} have other groups, so their errors answer "
                "different questions. Fit both with the same groups=."
            )
    return paired, places


def is_close(found: Tensor, wanted: Tensor) -> bool:
    """Whether two tensors have nearly the same entries, in whatever shape and precision."""
    found, wanted = (tensor.flatten().double().nan_to_num() for tensor in (found, wanted))
    return len(found) == len(wanted) and bool((found - wanted).norm() <= _TOLERANCE * wanted.norm())


def _by_place(runs: Mapping[Any, Candidate]) -> tuple[dict[Any, Candidate], Tensor] | None:
    orders = {name: run.order for name, run in runs.items() if run.order is not None}
    if len(orders) < len(runs) or len({len(order) for order in orders.values()}) > 1:
        return None
    used = torch.stack(list(orders.values())) >= 0
    places = used.all(0)
    if places.sum() < _LEAST_COMMON_SHARE * used.sum(1).max():
        return None
    paired = {name: run.take(orders[name][places]) for name, run in runs.items()}
    first, *others = paired.values()
    return (paired, places) if all(_have_same_rows(first, run) for run in others) else None


def _have_same_rows(first: Candidate, second: Candidate) -> bool:
    have_targets = first.target is not None and second.target is not None
    return first.keys.equal(second.keys) or (have_targets and is_close(first.target, second.target))


def _by_key(runs: Mapping[Any, Candidate]) -> dict[Any, Candidate]:
    keys = {name: set(run.keys.tolist()) for name, run in runs.items()}
    first = next(iter(keys))
    for name, own in keys.items():
        if own != keys[first]:
            raise ValueError(
                f"{first!r} and {name!r} trained on other rows: they used {len(keys[first])} and "
                f"{len(own)}, and have {len(own & keys[first])} in common. Their errors "
                "cannot be paired. Fit both on all rows of one data set, with the same targets in "
                "the same order."
            )
    return {name: run.take(run.keys.argsort()) for name, run in runs.items()}


def _have_same_groups(first: Candidate, second: Candidate) -> bool:
    """Whether two runs hold out the same sets of rows together. The groups' labels may differ."""
    if not (first.is_grouped or second.is_grouped):
        return True
    pairs = len(torch.stack([first.draws, second.draws]).unique(dim=1).T)
    return len(first.draws.unique()) == len(second.draws.unique()) == pairs
