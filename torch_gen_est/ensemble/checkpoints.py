"""Finding an ensemble in a Trainer's checkpoint, without running any code that the file names."""

import pickle
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from torch_gen_est.base.errors import warn
from torch_gen_est.base.nest import walk
from torch_gen_est.ensemble.calibration import Calibration
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.parts import calibration_of
from torch_gen_est.ensemble.saving import check_format

_CALLBACK = "GeneralizationEstimator"  # The key of the callback's state starts with this.
_LOAD_IT = "checkpoint = torch.load(path, map_location='cpu', weights_only=False)"


class SavedEnsemble(NamedTuple):
    """What a checkpoint holds for one ensemble. ``weights`` has the model's, then the copies'."""

    weights: list[Any]
    frozen: list[str]
    calibration: Calibration | str
    lineage: Lineage


class _Unread:
    """Takes the place of an object in the file, such as a hyperparameter, that is not needed."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "_Unread":
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        """Discard the object's contents."""


def read_ensemble(path: Any) -> SavedEnsemble:
    """Read the best step's ensemble if the run kept it, and else that of the checkpoint's step."""
    state = _estimator_state(path if isinstance(path, Mapping) else _load(path))
    if any(isinstance(leaf, _Unread) for _, leaf in walk(state["ensemble"]["weights"])):
        raise _needs_trust()
    parts, history = state["ensemble"], state["history"]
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
    return SavedEnsemble(weights, state.get("frozen", []), calibration, Lineage.of(parts))


def _load(path: Any) -> Any:
    """Load tensors and plain data. Objects of any other class are left unread."""
    start = path.tell() if hasattr(path, "tell") else None

    def rewound() -> Any:
        if start is not None:
            path.seek(start)
        return path

    with suppress(pickle.UnpicklingError):
        return torch.load(path, map_location="cpu", weights_only=True)
    try:
        names = torch.serialization.get_unsafe_globals_in_checkpoint(rewound())
        stand_ins: list[Any] = [(type("Unread", (_Unread,), {}), name) for name in names]
        with torch.serialization.safe_globals(stand_ins):
            return torch.load(rewound(), map_location="cpu", weights_only=True)
    except Exception as error:  # Also an older torch, which lacks these functions, ends here.
        raise _needs_trust() from error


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
