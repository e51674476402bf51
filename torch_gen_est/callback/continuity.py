"""Which earlier estimate, if any, a fit continues.

Weights that have seen the training rows spoil a new estimate, so a fit that starts from them must
pick up the state that goes with them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_gen_est.base import limits
from torch_gen_est.base.errors import START_OVER, refusal
from torch_gen_est.engine import checkpoint
from torch_gen_est.watch.samples import fingerprint


class _Ending(NamedTuple):
    """How a model's last fit ended.

    Attributes:
        first, left: Fingerprints of the weights that the fit began with, and that it left.
        matrices: The fingerprint of just the trainable matrices that it left.
        state: The estimator's state for the weights that it left, if it can be continued.
    """

    first: Tensor
    left: Tensor
    matrices: Tensor
    state: dict[str, Any] | None


_ENDINGS: WeakKeyDictionary[LightningModule, dict[str, _Ending]] = WeakKeyDictionary()
_BEGINNINGS: WeakKeyDictionary[LightningModule, Tensor] = WeakKeyDictionary()


def remember(module: LightningModule, prefix: str, state: dict[str, Any] | None) -> None:
    """Keep the state that describes the model's weights for as long as the model lives."""
    left = _weights(module)
    state = {**state, "weights": left} if state and "steps" in state else None
    ending = _Ending(_BEGINNINGS.get(module, left[:0]), left, _matrices(module), state)
    _ENDINGS.setdefault(module, {})[prefix] = ending


def earlier_state(
    trainer: Trainer,
    module: LightningModule,
    prefix: str,
    loaded: dict[str, Any] | None,
    trained: bool,
) -> tuple[dict[str, Any] | None, bool]:
    """The state to go on from, if there is one, and whether the weights were trained before.

    The state is the checkpoint's (``loaded``), or that of this model's last fit. ``trained`` says
    that the weights are known already to have been trained.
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


def _weights(module: LightningModule) -> Tensor:
    return _fingerprint([p for p in module.parameters() if not is_lazy(p)])


def _matrices(module: LightningModule) -> Tensor:
    ready = (p for p in module.parameters() if not is_lazy(p))
    return _fingerprint([p for p in ready if p.ndim >= 2 and p.requires_grad])


def _fingerprint(parameters: Sequence[Tensor]) -> Tensor:
    return fingerprint(parameters).cpu() if parameters else torch.zeros(0, device="cpu")


def _same(before: Tensor, now: Tensor) -> bool:
    return before.shape == now.shape and before.equal(now.to(before.dtype))


def _related(before: Tensor, now: Tensor) -> bool:
    """Whether one set of weights may have come from the other. In doubt, it has."""
    if before.shape != now.shape or len(now) < 2:
        return True
    correlation = torch.corrcoef(torch.stack([before.sign(), now.sign()]).float())[0, 1]
    return not correlation < limits.RELATED_WEIGHTS_CORRELATION
