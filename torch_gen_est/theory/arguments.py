"""Checks of the arguments that the theory's functions share."""

import math
from collections.abc import Callable, Sequence
from numbers import Real

import torch
from torch import Tensor

Link = Callable[[Tensor], Tensor]
Rates = float | Sequence[float] | Tensor
Schedule = Rates | Callable[[int], Rates]


def non_negative(name: str, value: object) -> float:
    """Return ``value`` as a finite ``float`` that is zero or more."""
    plain = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(plain, bool) or not isinstance(plain, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(plain)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {number}")
    return number


def rate_table(lr: Schedule, steps: int, layers: int) -> list[list[float]]:
    """Expand ``lr`` to one rate for each step and layer.

    >>> rate_table(lambda step: [1 / (step + 1), 0.1], steps=2, layers=2)
    [[1.0, 0.1], [0.5, 0.1]]
    """
    if callable(lr):
        return [_layer_rates(f"lr({step})", lr(step), layers) for step in range(steps)]
    return [_layer_rates("lr", lr, layers)] * steps


def _layer_rates(name: str, rates: Rates, layers: int) -> list[float]:
    values = rates.tolist() if hasattr(rates, "tolist") else rates
    if isinstance(values, str) or not isinstance(values, Sequence):
        return [non_negative(name, values)] * layers
    if len(values) != layers:
        raise ValueError(
            f"{name} has {len(values)} rates but net has {layers} Linear layers. Give one rate "
            "per layer; for one per step, pass a function such as `lambda step: rates[step]`"
        )
    return [non_negative(f"{name}[{layer}]", rate) for layer, rate in enumerate(values)]


def signal_tensor(signal: Tensor) -> Tensor:
    """Return ``signal`` as a finite CPU tensor of shape ``(n,)`` or ``(k, n)``."""
    try:
        signal = torch.as_tensor(signal).detach().cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"signal must be a tensor, got {type(signal).__name__}") from error
    if signal.ndim not in (1, 2) or signal.numel() == 0:
        raise ValueError(
            f"signal must have shape (n,), or (k, n) for k indices, got {tuple(signal.shape)}"
        )
    if not signal.isfinite().all():
        raise ValueError("signal contains NaN or infinite values")
    return signal


def apply_link(link: Link, index: Tensor) -> Tensor:
    """Return the noiseless labels ``link(index)`` as a column, one for each row of ``index``."""
    if not callable(link):
        raise TypeError(f"link must be a function of a tensor, such as torch.tanh, got {link!r}")
    rows = len(index)
    with torch.no_grad():
        labels = link(index.clone())
    if not isinstance(labels, Tensor):
        raise TypeError(f"link must return a tensor, got {type(labels).__name__}")
    if labels.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"link must return one label per row: given shape {tuple(index.shape)} it returned "
            f"{tuple(labels.shape)}, not ({rows},)"
        )
    if not labels.isfinite().all():
        raise ValueError("link returned NaN or infinite labels; it must be finite on all inputs")
    return labels.to(index.dtype).reshape(rows, 1)
