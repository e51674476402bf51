"""Loading an ensemble from a Trainer's checkpoint, without running any code that the file names."""

import os
import pickle
import sys
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from fsspec.core import url_to_fs  # type: ignore[import-untyped]
from torch import nn
from torch.torch_version import TorchVersion

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import UsersCode, UsersCodeError, warn
from torch_gen_est.base.nest import rebuild, walk
from torch_gen_est.base.randomness import TorchState
from torch_gen_est.ensemble.calibration import Calibration, HeldOutScores
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.members import copy_of, loads_strictly
from torch_gen_est.ensemble.parts import calibration_of, check_usable
from torch_gen_est.ensemble.saving import check_format

_CALLBACK = "GeneralizationEstimator"  # The key of the callback's state starts with this.
_HOOK = UsersCode("on_load_checkpoint", "pass the module that was given to fit")
_PLAIN = (dict, OrderedDict, list)
_LOAD_IT = "checkpoint = torch.load(path, map_location='cpu', weights_only=False)"


class SavedEnsemble(NamedTuple):
    """What a checkpoint holds for one ensemble. ``weights`` has the model's, then the copies'."""

    weights: list[Any]
    frozen: list[str]
    calibration: Calibration | HeldOutScores | str
    lineage: Lineage
    checkpoint: Mapping[str, Any]
    parts: Mapping[str, Any]


class _Unread:
    """Takes the place of an object in the file, such as a hyperparameter, that is not needed."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "_Unread":
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        """Discard the object's contents."""

    def _refuse(self, *_: Any) -> Any:
        """Refuse to be kept by the module's hook, or to decide what it does."""
        raise _needs_trust()

    __deepcopy__ = __eq__ = __bool__ = _refuse
    __hash__ = object.__hash__


class _AsDict:
    """Takes the place of a subclass of ``dict``, since torch fills only the dicts that it knows."""

    def __new__(cls, *args: Any) -> Any:
        return OrderedDict()


def read_ensemble(path: Any) -> SavedEnsemble:
    """Read the best step's ensemble if the run kept it, and else that of the checkpoint's step."""
    checkpoint = path if isinstance(path, Mapping) else _load(path)
    state = _estimator_state(checkpoint)
    if _has_unread(state["ensemble"]["weights"]):
        raise _needs_trust()
    parts, history = state["ensemble"], state["history"]
    check_usable(parts)
    best = history["best_weights"] is not None and history["best_copies"] is not None
    estimate = history["best" if best else "latest"]
    weights = [history["best_weights"], *history["best_copies"]] if best else parts["weights"]
    calibration = calibration_of(parts, estimate, best)
    is_current = best or "predictions" in parts or (estimate and estimate["step"] == state["steps"])
    if isinstance(calibration, Calibration) and not is_current:
        calibration = (
            f"This checkpoint has the weights of step {state['steps']}, but the held-out "
            f"predictions of step {estimate['step']}, so it gives no intervals or sets. Use one "
            "that was saved at the end of an epoch, or resume the fit from this one."
        )
        warn(calibration)
    frozen = state.get("frozen", [])
    return SavedEnsemble(weights, frozen, calibration, Lineage.of(parts), checkpoint, parts)


def check_model(model: object) -> None:
    """Raise unless this is a module, of which the members can be copies."""
    if isinstance(model, type):
        name = model.__name__
        raise TypeError(
            f"model must be an instance, not the class {name}. Pass {name}(...), built with the "
            "same arguments as for the fit."
        )
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be an nn.Module, not a {type(model).__name__}. The model comes first, and "
            "what was saved second."
        )


def configured_copy(model: Any) -> nn.Module:
    """Copy the model, and let the copy build the layers that it leaves to ``configure_model``."""
    fresh: Any = copy_of(model, {})
    if hasattr(fresh, "configure_model"):
        with TorchState(CPU):
            fresh.configure_model()
        is_larger = len(list(fresh.parameters())) > len(list(model.parameters()))
        if is_larger and hasattr(model, "device") and hasattr(model, "dtype"):
            # New layers know nothing of a conversion that came before them.
            is_converted = model.dtype != torch.get_default_dtype()
            fresh.to(device=model.device, dtype=model.dtype if is_converted else None)
    return fresh


def prepare_for_weights(
    model: nn.Module, weights: list[Any], checkpoint: Mapping[str, Any]
) -> tuple[nn.Module, list[Any]]:
    """Do to a copy of the model what Lightning does before it loads weights.

    Returns that copy, and the weights for each member. The members' weights never went through
    ``on_save_checkpoint``, so ``on_load_checkpoint`` edits them only if their names do not fit.
    """
    fresh, _ = _after_hooks(model, checkpoint)
    names = fresh.state_dict().keys()
    if names != weights[0].keys():
        weights = [_after_hooks(model, {**checkpoint, "state_dict": each})[1] for each in weights]
    missing = [name for name in names if name not in weights[0]]
    if missing and not loads_strictly(fresh):
        warn(
            f"The checkpoint has no {', '.join(missing[:3])}. As strict_loading is off, every "
            "member keeps the given model's. If they were trained, pass the module of the fit."
        )
    return fresh, weights


def _after_hooks(model: nn.Module, checkpoint: Mapping[str, Any]) -> tuple[nn.Module, Any]:
    """A copy of the model that has seen the checkpoint, and the ``state_dict`` that it leaves."""
    fresh: Any = configured_copy(model)
    # The hook may edit the containers. Those of other classes, such as settings, are left whole.
    own = rebuild(dict(checkpoint), lambda _, leaf: leaf, lambda node: type(node) not in _PLAIN)
    if hasattr(fresh, "on_load_checkpoint"):
        try:
            with _HOOK:
                fresh.on_load_checkpoint(own)
        except UsersCodeError as error:
            if _has_unread(checkpoint):
                raise _needs_trust() from error
            raise error.__cause__ or error from None
    return fresh, own.get("state_dict")


def _has_unread(nest: Any) -> bool:
    return any(isinstance(leaf, _Unread) for _, leaf in walk(nest))


def _load(path: Any) -> Any:
    """Load tensors and plain data. Objects of any other class are left unread."""
    if TorchVersion(torch.__version__) < "2.10":
        raise ValueError(
            "Before torch 2.10, loading a file can run code in it (CVE-2026-24747). Upgrade torch; "
            f"or if you trust the file, load it by `{_LOAD_IT}`, and pass that instead."
        )
    if isinstance(path, str | os.PathLike):
        system, inner_path = url_to_fs(os.fspath(path))
        with system.open(inner_path, "rb") as file:
            return _load(file)
    start = path.tell()
    with suppress(pickle.UnpicklingError):
        return torch.load(path, map_location="cpu", weights_only=True)
    try:
        path.seek(start)
        names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        path.seek(start)
        with torch.serialization.safe_globals([(_stand_in(name), name) for name in names]):
            return torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise _needs_trust() from error


def _stand_in(name: str) -> type:
    """A harmless class in place of the one of this name. Nothing is imported to tell its kind."""
    module, _, attribute = name.rpartition(".")
    kind = getattr(sys.modules.get(module), "__dict__", {}).get(attribute)
    is_dict = isinstance(kind, type) and issubclass(kind, dict)
    return type("StandIn", (_AsDict if is_dict else _Unread,), {})


def _needs_trust() -> ValueError:
    return ValueError(
        "The file is no checkpoint, or holds objects that cannot be loaded without running code. "
        f"If you trust it, load it by `{_LOAD_IT}`, and pass that in place of the path."
    )


def _estimator_state(checkpoint: Any) -> Mapping[str, Any]:
    """The state of the one estimator in the checkpoint that has an ensemble."""
    callbacks = checkpoint.get("callbacks", {}) if isinstance(checkpoint, Mapping) else {}
    states = {key: state for key, state in callbacks.items() if str(key).startswith(_CALLBACK)}
    if not states:
        raise ValueError(
            f"The checkpoint holds no state of a {_CALLBACK}. Train with {_CALLBACK}("
            "ensemble=True), and save without weights_only or save_weights_only. For a file of "
            "ensemble.state_dict(), use Ensemble.from_state_dict."
        )
    for state in states.values():
        check_format(state.get("format"))
    keys = [key for key, state in states.items() if "ensemble" in state]
    if len(keys) > 1:
        raise ValueError(
            f"The checkpoint holds the ensembles of several estimators: {', '.join(keys)}. Load it "
            f"by `{_LOAD_IT}`, delete all but one of them from checkpoint['callbacks'], and pass "
            "that in place of the path."
        )
    if keys:
        return states[keys[0]]
    for state in states.values():
        if "steps" not in state and "stopped" in state:
            raise ValueError(
                f"The checkpoint holds no ensemble, as the estimate had stopped: "
                f"{state['stopped']}. Use an earlier checkpoint."
            )
    raise ValueError(f"The checkpoint holds no ensemble. Train with {_CALLBACK}(ensemble=True).")
