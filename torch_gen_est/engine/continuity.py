"""A note on how each model's last fit ended, so that a second fit can go on from there."""

from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from torch_gen_est.engine.checkpoint import has_any_norm, has_norms, norms

_ENDINGS: WeakKeyDictionary[nn.Module, dict[str, dict[str, Any]]] = WeakKeyDictionary()


def remember(model: nn.Module, prefix: str, state: dict[str, Any] | None) -> None:
    """Keep the state that goes with the model's weights, for as long as the model lives."""
    own = state if state and "steps" in state else {}
    _ENDINGS.setdefault(model, {})[prefix] = {**own, "norms": norms(model)}


def last_state(model: nn.Module, prefix: str) -> dict[str, Any] | None:
    """Return what was kept, if the model still has some of the weights that were trained then.

    It has no entry ``"steps"`` if the estimate cannot be continued, as under a new head.
    """
    state = _ENDINGS.get(model, {}).get(prefix)
    if state is None or has_norms(model, state["norms"]):
        return state
    is_left = "frozen" in state and has_any_norm(model, state["norms"], state["frozen"])
    return {"norms": state["norms"]} if is_left else None
