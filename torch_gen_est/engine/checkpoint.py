"""The checkpoint format, and whether a saved run is the one now being resumed."""

from typing import Any

import torch
from torch import nn

from torch_gen_est.base.errors import START_OVER, Cause, UnsupportedSetupError, refusal
from torch_gen_est.engine.options import Options
from torch_gen_est.replica.frozen import merged

FORMAT = 3
TRAINED_BEFORE = (
    "These weights were trained before, and the estimate starts anew: it is too low if they have "
    "seen any of these rows. If so, go on from a checkpoint with fit(ckpt_path=...), or "
    f"{START_OVER}."
)


def identity(model: nn.Module, options: Options) -> dict[str, Any]:
    """The settings and shapes that must not change between a run and its continuation."""
    return {
        "method": options.method,
        "folds": options.folds,
        "blocks": options.blocks,
        "tracked_rows": options.tracked_rows,
        "ensemble": bool(options.ensemble),
        "grouped": options.groups is not None,
        "shapes": {name: list(parameter.shape) for name, parameter in model.named_parameters()},
    }


def stopped(problem: str) -> dict[str, Any]:
    """The state of an estimate that cannot be continued."""
    return {"format": FORMAT, "stopped": problem}


def sharing_with(weights: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """The state, with its frozen weights taken from the model's, to be saved in the same file."""
    names = state.get("frozen", ())
    return merged(state, {n: weights[n] for n in names if type(weights.get(n)) is torch.Tensor})


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A state of any released format, in today's.

    Format 3 only adds entries to format 2, and whatever reads one of them has a default for it.
    """
    found = state.get("format")
    if not isinstance(found, int) or not 1 <= found <= FORMAT:
        raise refusal(
            f"the checkpoint holds the estimator's state in format {found!r}, which is newer than "
            f"or unknown to this release (format {FORMAT})",
            "upgrade torch_gen_est",
        )
    return _from_format_1(state) if found == 1 and "steps" in state else state


def at_best_step(state: dict[str, Any]) -> dict[str, Any] | None:
    """The state from which a new fit goes on after the best weights were restored.

    It is None under the Onsager methods, which do not keep their state of that step.
    """
    copies, estimators = state["history"]["best_copies"], state["methods"]["estimators"]
    if copies is None or "folds" not in estimators:
        return None
    folds = {**estimators["folds"], "copies": [{"model": weights} for weights in copies]}
    return {**state, "methods": {**state["methods"], "estimators": {"folds": folds}}}


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Add what format 1 lacks. Its rows were known by content, and none waited for a step."""
    census, estimators = state["census"], dict(state["methods"]["estimators"])
    count = state["identity"]["folds"] if "folds" in estimators else None
    if count:
        copies = [{**copy, "average": [], "apart": False} for copy in estimators["folds"]["copies"]]
        dealer = {"waiting": [[]] * count, "dealt": 0, "epoch_rows": 0}
        estimators["folds"] = {**estimators["folds"], "copies": copies, "dealer": dealer}
    last = torch.full((len(census["copies"]),), max(census["epochs"], 1), device="cpu")
    history: dict[str, Any] = {**state["history"], "best_copies": None}
    history.update(
        {key: history[key] and {**history[key], "folds": count} for key in ("latest", "best")}
    )
    return {
        **{name: state[name] for name in ("steps", "weights", "keys")},
        "format": FORMAT,
        "identity": {**state["identity"], "ensemble": False},
        "epochs": census["epochs"],
        "settings": [],
        "indexed": False,
        "counts": {**census, "last": last, "earlier": last, "since": 0, "most": 0},
        "methods": {**state["methods"], "estimators": estimators},
        "history": history,
    }


def check_identity(state: dict[str, Any], model: nn.Module, options: Options) -> None:
    """Refuse to continue a saved run with other settings, or on another architecture."""
    saved, current = state["identity"], identity(model, options)
    causes = [
        Cause(
            f"the run began with {name}={saved[name]!r}, and now has {current[name]!r}",
            f"keep the earlier setting, or {START_OVER}",
        )
        for name in current
        if name != "shapes" and saved[name] != current[name]
    ]
    before, now = saved["shapes"], current["shapes"]
    differing = [name for name in {**before, **now} if before.get(name) != now.get(name)]
    if differing:
        name = differing[0]
        causes.append(
            Cause(
                f"the saved state is for another architecture: {name} was "
                f"{before.get(name, 'absent')} and is now {now.get(name, 'absent')}",
                f"keep the model's parameters as they were, or {START_OVER}",
            )
        )
    if causes:
        raise UnsupportedSetupError(causes, "Cannot continue the earlier estimate")


def other_data(found: int, expected: int) -> UnsupportedSetupError:
    """The refusal to continue a saved run on a data set that lacks some of its rows."""
    return refusal(
        f"the earlier run trained on other data: only {found} of its {expected} rows are in this "
        "training set",
        f"use the same rows, preprocessing and precision as before, or {START_OVER}",
    )
