"""What is saved of a run, and whether a saved run is the one that is now being resumed."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_gen_est.base import nest
from torch_gen_est.base.errors import START_OVER, Cause, UnsupportedSetupError, refusal
from torch_gen_est.engine.options import Options


def identity(model: nn.Module, options: Options) -> dict[str, Any]:
    """Return the settings and shapes that must not change between a run and its continuation."""
    return {
        "method": options.method,
        "folds": options.folds,
        "seed": options.seed,
        "given": options.given_folds is not None,
        "blocks": options.blocks,
        "tracked_rows": options.tracked_rows,
        "ensemble": bool(options.ensemble),
        "search": list(options.search),
        "grouped": options.groups is not None,
        "shapes": {name: list(parameter.shape) for name, parameter in model.named_parameters()},
    }


def check_identity(state: dict[str, Any], model: nn.Module, options: Options) -> None:
    """Refuse to continue a saved run with other settings, or on another architecture."""
    saved, current = state["identity"], identity(model, options)
    before, now = saved["shapes"], current.pop("shapes")
    if saved["seed"] is None:  # Earlier releases saved it only under folds.
        del current["seed"]
    causes = [
        Cause(
            f"the run began with {name}={saved[name]!r}, and now has {value!r}",
            f"keep the earlier setting, or {START_OVER}",
        )
        for name, value in current.items()
        if saved[name] != value
    ]
    differing = [name for name in {**before, **now} if before.get(name) != now.get(name)]
    for name in differing[:1]:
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
    """Return the refusal to continue a saved run on a data set that lacks some of its rows."""
    return refusal(
        f"the earlier run trained on other data: only {found} of its {expected} rows are in this "
        "training set",
        f"use the same rows, preprocessing and precision as before, or {START_OVER}",
    )


@torch.no_grad()
def norms(model: nn.Module) -> Tensor:
    """Return each parameter's norm. Together they tell whether the weights are still the same."""
    ready = [p for p in model.parameters() if not is_lazy(p)]
    return torch.stack([p.float().norm().cpu() for p in ready]) if ready else torch.zeros(0)


def has_norms(model: nn.Module, saved: Tensor) -> bool:
    now = norms(model)
    return now.shape == saved.shape and torch.allclose(now, saved.cpu(), 1e-5, 0, equal_nan=True)


def has_any_norm(model: nn.Module, saved: Tensor, frozen: Collection[str]) -> bool:
    """Whether any matrix that is not ``frozen`` still has its saved norm."""
    now, named = norms(model), model.named_parameters()
    if now.shape != saved.shape:
        return False
    trained = [p.ndim > 1 and name not in frozen for name, p in named if not is_lazy(p)]
    return bool((torch.isclose(now, saved, 1e-6, 0) & (now > 0))[trained].any())


def sharing_with(weights: Mapping[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """Return the state with its frozen weights taken from the model's, so a file has them once."""
    frozen = {n: weights[n] for n in state.get("frozen", ()) if type(weights.get(n)) is Tensor}
    is_equal: dict[Any, bool] = {}

    def shared(path: nest.Path, leaf: Any) -> Any:
        users = frozen.get(path[-1])
        if users is None or type(leaf) is not Tensor:
            return leaf
        key = path[-1], nest.memory_of(leaf)
        if key not in is_equal:
            is_equal[key] = leaf.dtype == users.dtype and leaf.to(users.device).equal(users)
        return users if is_equal[key] else leaf

    return nest.rebuild(state, shared) if frozen else state


def at_best_step(state: dict[str, Any]) -> dict[str, Any] | None:
    """Return the state from which a new fit goes on after the best weights were restored.

    It is None under the Onsager methods, which do not keep their state of that step.
    """
    copies, estimators = state["history"]["best_copies"], state["methods"]["estimators"]
    if copies is None or "folds" not in estimators:
        return None
    fresh: dict[str, Any] = {"optimizers": None, "own_settings": []}
    block = [state["history"]["best_weights"], *copies]  # Every candidate goes on from the winner.
    lanes = [{"weights": own, **fresh} for own in block * len(state["methods"]["candidates"])][1:]
    folds = {**estimators["folds"], "lanes": lanes}
    return {**state, "methods": {**state["methods"], "estimators": {"folds": folds}}}
