"""The user's choices, checked once."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral, Real
from typing import Any, Literal, get_args

from torchmetrics import Metric, MetricCollection

from torch_gen_est.base import memory
from torch_gen_est.base.arguments import check_choice, whole_number
from torch_gen_est.rows.labels import GroupSpec
from torch_gen_est.step.losses import LossFunction

MethodName = Literal["auto", "folds", "onsager", "paper"]
Metrics = Metric | MetricCollection | Sequence[Metric] | Mapping[str, Metric]
Search = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]
_SPLIT = (
    "To use a splitter, number its test rows: folds = np.empty(len(x), int), and then "
    "for k, (_, test) in enumerate(splitter.split(x, y)): folds[test] = k."
)
_WORD_BREAK = re.compile(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


@dataclass(frozen=True)
class Options:
    """The arguments that the engine acts on. ``GeneralizationEstimator`` explains each.

    Pickled callbacks hold one of these, so a new field needs a default.

    Attributes:
        folds: How many folds there are, also if they were given by row.
        given_folds: The user's fold for each row, numbered from 0 without gaps.
        search: The options that each candidate sets.
    """

    method: MethodName
    folds: int
    loss: LossFunction | None
    target: int | str | None
    groups: GroupSpec | None
    metrics: dict[str, Metric]
    max_memory: int
    blocks: int | None
    tracked_rows: int | None
    ensemble: bool | Callable[[Any], object] = False
    validate: bool = False
    seed: int = 0
    given_folds: tuple[int, ...] | None = None
    eval_dataset: Any = None
    search: tuple[dict[str, Any], ...] = ()


def make_options(
    *,
    method: MethodName,
    folds: Any,
    loss: LossFunction | None,
    target: int | str | None,
    groups: Any,
    metrics: Metrics | None,
    max_memory: int | float | str,
    blocks: int | None,
    tracked_rows: int | None,
    ensemble: bool | Callable[[Any], object],
    validate: bool = False,
    seed: int = 0,
    eval_dataset: Any = None,
    search: Search | None = None,
) -> Options:
    """Check the arguments that the callback and ``Tracker`` share, and normalise them."""
    check_choice("method", method, get_args(MethodName))
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of (prediction, target), not {loss!r}.")
    if getattr(loss, "reduction", "none") != "none":
        raise ValueError('loss must give one value per row: build it with reduction="none".')
    if isinstance(target, bool) or not isinstance(target, int | str | None):
        raise TypeError(f"target must be a position or a name in the batch, not {target!r}.")
    if groups is not None and method in ("onsager", "paper"):
        raise ValueError(f'method="{method}" holds out single rows. For groups=, use "folds".')
    check_choice("validate", validate, (False, True))
    if not (callable(ensemble) or isinstance(ensemble, bool)):
        raise TypeError(
            f"ensemble must be True, False or a function of a module, not {ensemble!r}."
        )
    for name, is_given in {"ensemble": ensemble, "validate": validate, "search": search}.items():
        if is_given and method in ("onsager", "paper"):
            raise ValueError(f'method="{method}" trains no copies. For {name}=, use "folds".')
    if method == "folds" and (blocks or tracked_rows):
        raise ValueError('blocks and tracked_rows size the Onsager methods. Drop them for "folds".')
    if eval_dataset is not None and not hasattr(eval_dataset, "__getitem__"):
        kind = type(eval_dataset).__name__
        raise TypeError(f"eval_dataset must be a data set with indices, not a {kind}.")
    given = _given_folds(folds)
    if given and method in ("onsager", "paper"):
        raise ValueError(f'method="{method}" has no folds. For a list in folds=, use "folds".')
    return Options(
        method=method,
        folds=max(given) + 1 if given else whole_number("folds", folds, least=2),
        loss=loss,
        target=target,
        groups=_groups(groups),
        metrics=_metrics(metrics),
        max_memory=memory.parse(max_memory),
        blocks=None if blocks is None else whole_number("blocks", blocks, least=2),
        tracked_rows=None if tracked_rows is None else whole_number("tracked_rows", tracked_rows),
        ensemble=ensemble,
        validate=validate,
        seed=whole_number("seed", seed, least=0),
        given_folds=given,
        eval_dataset=eval_dataset,
        search=() if search is None else _candidates(search),
    )


def _candidates(search: Any) -> tuple[dict[str, Any], ...]:
    """``search=`` as one dict for each candidate, in plain values that a checkpoint can hold."""
    if isinstance(search, Mapping):
        lists = [_plain(values) for values in search.values()]
        is_grid = bool(lists) and all(isinstance(values, tuple) for values in lists)
        tried = product(*lists) if is_grid else ()
        search = [dict(zip(search, values, strict=True)) for values in tried]
    if not (
        isinstance(search, Sequence) and search and all(isinstance(o, Mapping) for o in search)
    ):
        raise TypeError(
            'search must list values for each option, as {"lr": [0.001, 0.01]} does, or be a list '
            "with a dict of options for each candidate."
        )
    found = tuple({name: _plain(value) for name, value in own.items()} for own in search)
    for name, value in (item for own in found for item in own.items()):
        if isinstance(value, str) or (isinstance(value, Real) and not 0 <= float(value) < math.inf):
            raise ValueError(f"search has {name}={value!r}, where it needs a number from 0 up.")
    return found


def _plain(value: Any) -> Any:
    """Turn NumPy's and torch's numbers into Python's, and any list or array into a tuple."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_plain, value)) if isinstance(value, list | tuple | range) else value


def _given_folds(folds: Any) -> tuple[int, ...] | None:
    """Each row's fold, numbered from 0 in the order of the user's numbers. None for a count."""
    values = folds.tolist() if hasattr(folds, "tolist") else folds
    if hasattr(folds, "get_n_splits"):
        raise TypeError(f"folds must be a count or one number per row, not a splitter. {_SPLIT}")
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        return None
    numbers = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    for row, number in enumerate(numbers):
        if isinstance(number, list | tuple):
            raise TypeError(
                f"folds must be a flat list of one number per row, but entry {row} is a "
                f"{type(number).__name__}. {_SPLIT}"
            )
        if isinstance(number, bool) or not isinstance(number, Real):
            raise TypeError(
                f"folds must hold whole numbers, but row {row} has {number!r}. Number your labels, "
                "as numpy.unique(labels, return_inverse=True)[1] does."
            )
        if number < 0 or not float(number).is_integer():
            raise ValueError(
                f"folds must hold whole numbers from 0 up, but row {row} has {number!r}. Every "
                "row is held out once, so each needs a fold."
            )
    places = {number: place for place, number in enumerate(sorted(set(numbers)))}
    if len(places) < 2:
        raise ValueError(
            f"folds must name at least 2 different folds, but its {len(numbers)} entries name "
            f"{len(places)}. Give one fold number per row, or the number of folds as an integer."
        )
    return tuple(places[number] for number in numbers)


def _groups(groups: Any) -> GroupSpec | None:
    """``groups=`` as a position, a name, a function, or a plain list of labels."""
    if isinstance(groups, Integral) and not isinstance(groups, bool):
        return int(groups)
    if isinstance(groups, str | None) or callable(groups):
        return groups
    if not isinstance(groups, Iterable) or isinstance(groups, Mapping | set):
        raise TypeError(
            "groups must be a position or name in the batch, a function of the batch, or one "
            f"label per row of the data set, not {groups!r}."
        )
    return groups.tolist() if hasattr(groups, "tolist") else list(groups)


def _metrics(metrics: Metrics | None) -> dict[str, Metric]:
    """The metrics by the name to log each under: its key, or its class's name in snake case."""
    pairs: list[tuple[Any, Any]]
    if isinstance(metrics, Mapping | MetricCollection):
        pairs = list(metrics.items())
    elif metrics is None:
        pairs = []
    else:
        listed = metrics if isinstance(metrics, Sequence) else [metrics]
        pairs = [(_WORD_BREAK.sub("_", type(each).__name__).lower(), each) for each in listed]
    named: dict[str, Metric] = {}
    for name, metric in pairs:
        if not isinstance(metric, Metric):
            raise TypeError(f"metrics must be torchmetrics.Metric instances, not {metric!r}.")
        if name in named or name in ("error", "error_se", "error_step"):
            raise ValueError(f"The metric name {name!r} is taken. Pass a dict with other names.")
        named[str(name)] = metric
    return named
