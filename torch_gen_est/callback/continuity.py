"""Which earlier estimate, if any, a fit continues.

Weights that have seen the training rows spoil a new estimate, so a fit that starts from them must
pick up the state that goes with them.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.errors import START_OVER, refusal
from torch_gen_est.engine import checkpoint
from torch_gen_est.watch.weights import fingerprint


class _Ending(NamedTuple):
    """Fingerprints of the weights that a fit began with and left, and the state for the latter."""

    first: Tensor
    left: Tensor
    matrices: Tensor
    state: dict[str, Any] | None


_ENDINGS: WeakKeyDictionary[LightningModule, dict[str, _Ending]] = WeakKeyDictionary()
_BEGINNINGS: WeakKeyDictionary[LightningModule, Tensor] = WeakKeyDictionary()


def remember(module: LightningModule, prefix: str, state: dict[str, Any] | None) -> None:
    """Keep the state that describes the model's weights for as long as the model lives."""
    left = _weights(module)
    state = state and {**state, "weights": left} if state and "steps" in state else None
    ending = _Ending(_BEGINNINGS.get(module, left[:0]), left, _matrices(module), state)
    _ENDINGS.setdefault(module, {})[prefix] = ending


def earlier_state(
    trainer: Trainer,
    module: LightningModule,
    prefix: str,
    loaded: dict[str, Any] | None,
    trained: bool,
) -> tuple[dict[str, Any] | None, bool]:
    """The state from the checkpoint (``loaded``) or from this model's last fit.

    Without one, also whether the weights were trained before, which ``trained`` may already know.
    """
    ending, now = _ENDINGS.get(module, {}).get(prefix), _weights(module)
    if loaded is not None:
        if "stopped" in (state := checkpoint.upgraded(loaded)):
            raise refusal(
                f"the earlier estimate had stopped, because {state['stopped']}", START_OVER
            )
        return state, True
    if trainer.ckpt_path is None and ending is not None:
        if _same(ending.left, now) and ending.state:
            return ending.state, True
        trained |= not _same(ending.first, now) and _related(ending.matrices, _matrices(module))
    elif trainer.global_step > 0:
        raise refusal(
            f"training resumes at step {trainer.global_step}, but the checkpoint or earlier fit "
            f"holds no state of an estimator with prefix {prefix!r}, and one cannot join late",
            f"resume from a checkpoint written with this callback, or {START_OVER}",
        )
    if not trained:
        _BEGINNINGS[module] = now
    return None, trained


def _weights(module: LightningModule, least: int = 0) -> Tensor:
    ready = [p for p in module.parameters() if not torch.nn.parameter.is_lazy(p)]
    chosen = [p for p in ready if p.ndim >= least and (p.requires_grad or not least)]
    return fingerprint(chosen).cpu() if chosen else torch.zeros(0, device="cpu")


def _matrices(module: LightningModule) -> Tensor:
    return _weights(module, least=2)


def _same(before: Tensor, now: Tensor) -> bool:
    return before.shape == now.shape and before.equal(now.to(before.dtype))


def _related(before: Tensor, now: Tensor) -> bool:
    if before.shape != now.shape or len(now) < 2:
        return True
    return (
        not torch.corrcoef(torch.stack([before.sign(), now.sign()]).float())[0, 1]
        < limits.RELATED_WEIGHTS_CORRELATION
    )
