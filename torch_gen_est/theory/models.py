"""The data models and the initial network of the paper's simulations (section 6)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from torch_gen_est.base.arguments import whole_number
from torch_gen_est.theory.arguments import Link, apply_link, non_negative, signal_tensor
from torch_gen_est.theory.randomness import normal, stream

FeatureLaw = Literal["gaussian", "t10"]


@dataclass(frozen=True, eq=False)
class DataModel:
    """Rows of independent features, with labels ``link(signal @ x) + noise_std * N(0, 1)``.

    Attributes:
        signal: ``(n,)``, or ``(k, n)`` for k indices.
        link: Maps the indices, ``(rows,)`` or ``(rows, k)``, to noiseless labels, ``(rows,)``.
        noise_std: The standard deviation of the label noise.
        feature_law: ``"gaussian"``, or ``"t10"`` for Student's t with 10 degrees of freedom.
            Both have variance 1.
    """

    signal: Tensor
    link: Link
    noise_std: float
    feature_law: FeatureLaw = "gaussian"

    def __post_init__(self) -> None:
        object.__setattr__(self, "signal", signal_tensor(self.signal))
        non_negative("noise_std", self.noise_std)
        if self.feature_law not in get_args(FeatureLaw):
            raise ValueError(
                f"feature_law must be one of {get_args(FeatureLaw)}, got {self.feature_law!r}"
            )

    def sample(self, rows: int, seed: int = 0) -> tuple[Tensor, Tensor]:
        """Draw features, ``(rows, n)``, and labels, ``(rows, 1)``.

        >>> x, y = single_index(600).sample(300)
        >>> x.shape, y.shape
        (torch.Size([300, 600]), torch.Size([300, 1]))
        """
        shape = whole_number("rows", rows), self.signal.shape[-1]
        dtype = torch.promote_types(self.signal.dtype, torch.float32)
        rng = stream("rows", seed)
        if self.feature_law == "gaussian":
            x = normal(rng, *shape, dtype=dtype)
        else:
            x = torch.from_numpy(rng.standard_t(10, shape) / math.sqrt(10 / 8)).to(dtype)
        target = apply_link(self.link, torch.inner(x, self.signal.to(dtype)))
        return x, target + self.noise_std * normal(rng, rows, 1, dtype=dtype)


def single_index(
    features: int, *, noise_std: float = 0.5, feature_law: FeatureLaw = "gaussian", seed: int = 0
) -> DataModel:
    """Return ``y = tanh(mu @ x) + noise``, with ``mu`` drawn from ``N(0, I / features)``."""
    signal = _gaussian_signal(1, features, seed)[0]
    return DataModel(signal, torch.tanh, noise_std, feature_law)


def multi_index(
    features: int,
    *,
    indices: int = 10,
    noise_std: float = 0.5,
    feature_law: FeatureLaw = "gaussian",
    seed: int = 0,
) -> DataModel:
    """Return ``y = tanh(|U @ x|) + noise``, with ``U``'s rows drawn from ``N(0, I / features)``."""
    signal = _gaussian_signal(whole_number("indices", indices), features, seed)
    return DataModel(signal, _tanh_of_norm, noise_std, feature_law)


def gaussian_mlp(
    features: int,
    *,
    width: int = 10,
    depth: int = 2,
    activation: Callable[[], nn.Module] = nn.Sigmoid,
    seed: int = 0,
) -> nn.Sequential:
    """Return ``depth`` Linear layers with no biases, one output and ``N(0, 1 / inputs)`` weights.

    >>> [type(module).__name__ for module in gaussian_mlp(600)]
    ['Linear', 'Sigmoid', 'Linear']
    """
    if isinstance(activation, nn.Module) or not callable(activation):
        raise TypeError(f"activation must be a class such as nn.Tanh, got {activation!r}")
    hidden = [whole_number("width", width)] * (whole_number("depth", depth) - 1)
    rng = stream("initial weights", seed)
    modules: list[nn.Module] = []
    for inputs, outputs in pairwise([whole_number("features", features), *hidden, 1]):
        layer = nn.Linear(inputs, outputs, bias=False, device="meta")
        weight = normal(rng, outputs, inputs, dtype=torch.get_default_dtype())
        layer.weight = nn.Parameter(weight / math.sqrt(inputs))
        modules += [layer, activation()]
    return nn.Sequential(*modules[:-1])


def _gaussian_signal(indices: int, features: int, seed: int) -> Tensor:
    shape = indices, whole_number("features", features)
    draws = normal(stream("signal", seed), *shape, dtype=torch.get_default_dtype())
    return draws / math.sqrt(features)


def _tanh_of_norm(index: Tensor) -> Tensor:
    return index.norm(dim=-1).tanh()
