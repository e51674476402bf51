"""Which earlier estimate, if any, a fit continues.

Weights that have seen the training rows spoil a new estimate, so a fit that starts from them must
pick up the state that goes with them.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.engine.checkpoint import START_OVER, TRAINED_BEFORE, check_format
from torch_gen_est.training.recorder import fingerprint


class _Ending(NamedTuple):
    """Fingerprints of the weights that ``state`` describes, and that the fit left in the model."""

    state: dict[str, Any]
    described: Tensor
    left: Tensor


_ENDINGS: WeakKeyDictionary[LightningModule, dict[str, _Ending]] = WeakKeyDictionary()


def remember(
    module: LightningModule, prefix: str, state: dict[str, Any], described: Tensor
) -> None:
    """Keep a finished fit's state for as long as its model lives."""
    _ENDINGS.setdefault(module, {})[prefix] = _Ending(
        state, described.cpu(), fingerprint(module.parameters()).cpu()
    )


def earlier_state(
    trainer: Trainer,
    module: LightningModule,
    prefix: str,
    loaded: dict[str, Any] | None,
    notices: Notices,
    trained_before: bool,
) -> dict[str, Any] | None:
    """The state from the checkpoint (``loaded``) or from this model's last fit."""
    ending = _ENDINGS.get(module, {}).pop(prefix, None)
    if loaded is not None:
        check_format(loaded)
        state = loaded
    elif trainer.ckpt_path is None and ending is not None:
        if _same(ending.described, module):
            state = ending.state
        elif _same(ending.left, module):
            _ENDINGS[module][prefix] = ending
            raise refusal(
                "this model has been trained, and the weights that the estimate followed were "
                "then replaced (by restore_best or weight averaging, say)",
                f"resume from a checkpoint with fit(ckpt_path=...), or {START_OVER}",
            )
        else:
            notices.warn("trained", TRAINED_BEFORE)
            return None
    elif trainer.global_step > 0:
        raise refusal(
            f"training resumes at step {trainer.global_step}, but the checkpoint or earlier fit "
            f"holds no state of an estimator with prefix {prefix!r}, and one cannot join late",
            f"resume from a checkpoint written with this callback, or {START_OVER}",
        )
    else:
        if trained_before:
            notices.warn("trained", TRAINED_BEFORE)
        return None
    if "stopped" in state:
        raise refusal(f"the earlier estimate had stopped, because {state['stopped']}", START_OVER)
    return state


def _same(before: Tensor, module: LightningModule) -> bool:
    now = fingerprint(module.parameters()).cpu()
    return before.shape == now.shape and before.equal(now.to(before.dtype))
