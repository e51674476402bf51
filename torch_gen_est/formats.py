"""Bringing what earlier releases saved up to date: checkpoints, and pickled objects.

Each function for a checkpoint takes one format to the next. The rest of the package reads only the
newest, so a new format needs one more such function here, and nothing elsewhere.
"""

import sys
from importlib import import_module
from typing import Any

from torch import Tensor

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.format import FORMAT
from torch_gen_est.results.estimate import moments, new_metric, recall
from torch_gen_est.results.monitor import Monitor
from torch_gen_est.step.lending import AVERAGE

State = dict[str, Any]

# A pickle names the module of each class in it. These modules have moved since format 3.
_MOVED = {
    "comparison": "results",
    "comparison.ranking": "results.compare",
    "engine.history": "results.history",
    "engine.monitor": "results.monitor",
    "engine.out_of_sample": "results.out_of_sample",
    "engine.report": "results.report",
    "engine.results": "results.out_of_sample",
    "engine.scoring": "results.estimate",
}
for _old, _new in _MOVED.items():
    sys.modules[f"torch_gen_est.{_old}"] = import_module(f"torch_gen_est.{_new}")

# Earlier releases pickled these attributes of the callback, which belong to one fit or process.
_STALE = ("_ledger", "_fit", "_draws", "_trains", "_complete", "log", "log_dict")


def upgraded(state: State) -> State:
    """Return a checkpoint's state in the newest format. The given one is left as it is."""
    found = state.get("format")
    if not isinstance(found, int) or not 1 <= found <= FORMAT:
        raise refusal(
            f"the checkpoint holds the estimator's state in format {found!r}, which is newer than "
            f"or unknown to this release (format {FORMAT})",
            "upgrade torch_gen_est",
        )
    if "steps" in state:  # The state of an estimate that has stopped holds only the reason.
        for upgrade in (_from_format_1, _from_format_2, _from_format_3)[found - 1 :]:
            state = upgrade(state)
    return {**state, "format": FORMAT}


def upgraded_callback(state: State) -> State:
    """Return the attributes of a pickled callback as this release would have pickled them."""
    state = {name: value for name, value in state.items() if name not in _STALE}
    history = state["_history"]
    monitor = Monitor(prefix=state["_settings"].prefix)
    history.__dict__ = {
        "monitor": monitor,
        "best_copies": None,
        "_beaten": None,
        "settings": [],
        "candidates": [],
    } | vars(history)
    if "_metric" not in state:
        state["_metric"] = new_metric()
        recall(state["_metric"], history.latest)
    return state


def _from_format_1(state: State) -> State:
    """Format 2 brought rows by index, ensembles and running averages."""
    estimators = state["methods"]["estimators"]
    count = state["identity"]["folds"] if "folds" in estimators else None
    history: State = {**state["history"], "best_copies": None}
    for name in ("latest", "best"):
        history[name] = history[name] and {**history[name], "folds": count}
    return {
        **state,
        "identity": {**state["identity"], "ensemble": False},
        "epochs": state["census"]["epochs"],
        "indexed": False,
        "counts": {**state["census"], "most": 0},
        "history": history,
    }


def _from_format_2(state: State) -> State:
    """Format 3 brought ``monitor=``, ``seed=``, lists of folds and the paper's quantities."""
    estimators = {}
    for name, saved in state["methods"]["estimators"].items():
        if name == "folds":
            estimators[name] = {"seed": 0, "given": False, **saved}
        else:
            recursion = saved["recursion"] and {"tau": None, "stride": None, **saved["recursion"]}
            estimators[name] = {"quantities": None, **saved, "recursion": recursion}
    return {
        **state,
        "methods": {**state["methods"], "estimators": estimators},
        "history": {"monitor": ["test_error", "min"], **state["history"]},
    }


def _from_format_3(state: State) -> State:
    """Format 4 has lanes in place of copies of the model, and runs only one method at a time."""
    identity, counts = dict(state["identity"]), state["counts"]["copies"].clamp(min=1)
    reason, estimators = state["methods"]["reason"], state["methods"]["estimators"]
    identity |= {"seed": None, "given": False, "search": []}  # Only the folds saved the seed.
    if folds := estimators.get("folds"):
        identity |= {"seed": folds["seed"], "given": folds["given"]}
        lanes = [_lane(copy, list(identity["shapes"])) for copy in folds["copies"]]
        own = {"assignment": folds["assignment"], "lanes": lanes, "refill": None}
        if len(estimators) > 1:
            reason = "the earlier run was saved before it had chosen a method"
        estimators = {"folds": own}
    elif "paper" in estimators and identity["blocks"] is None:
        own = estimators["paper"]
        estimators = {"paper": {**own, "recursion": own["recursion"] and _exact(own["recursion"])}}
    latest, mark = state["history"]["latest"], None
    if latest and latest["complete"] and latest["predictions"] is not None:
        mark = [latest["predictions"], moments(latest["losses"])]
    return {
        **{name: state[name] for name in ("ensemble", "stopped") if name in state},
        "identity": identity,
        "steps": state["steps"],
        "epochs": state["epochs"],
        "trained_before": False,
        "norms": None,
        "rows": {
            "keys": state["keys"],
            "places": counts[:0],
            "stored": not state["indexed"],
            "separate": False,
            "largest_batch": state["counts"]["most"],
            "counts": counts if state["epochs"] else 0 * counts,  # Zeros have them counted anew.
        },
        "methods": {"reason": reason, "candidates": [{}], "estimators": estimators},
        "history": {**state["history"], "loss_mark": mark, "settings": [], "candidates": []},
        "frozen": state.get("frozen", []),
    }


def _exact(recursion: State) -> State:
    """Keep only the diagonal blocks of Y, which are the curvatures, unless steps have merged."""
    if any(end - start > 1 for _, start, end, _ in recursion["blocks"]):
        return recursion
    reaction, width = recursion["reaction"], recursion["response"].shape[1]
    columns = [slice(slot * width, (slot + 1) * width) for slot, *_ in recursion["blocks"]]
    curvatures = [reaction[:, own, own].clone() for own in columns]
    return {**recursion, "reaction": reaction[:0].clone(), "curvatures": curvatures}


def _lane(copy: State, parameters: list[str]) -> State:
    """Turn a fold's copy of the model into a lane.

    The copy's running average is a list without names: the parameters, and then the buffers. If
    some buffers are not in the ``state_dict``, they cannot be named, and the copy's own stand in.
    """
    weights = {name: value for name, value in copy["model"].items() if isinstance(value, Tensor)}
    if average := copy.get("average"):
        tied = {weights[name].data_ptr() for name in parameters if name in weights}
        buffers = [name for name, value in weights.items() if value.data_ptr() not in tied]
        names = parameters + (buffers if len(parameters + buffers) == len(average) else [])
        averaged = weights | dict(zip(names, average, strict=False))
        weights |= {f"{AVERAGE}module.{name}": value for name, value in averaged.items()}
    return {"weights": weights, "optimizers": [copy["optimizer"]], "own_settings": []}
