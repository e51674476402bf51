"""The arguments of ``algorithm_1``, checked and put in the form that its steps use."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_gen_est.algorithms import spectrum
from torch_gen_est.algorithms.derivatives import has_second_derivative
from torch_gen_est.algorithms.recursion import Recursion
from torch_gen_est.base.arguments import whole_number
from torch_gen_est.base.errors import Notices, warn
from torch_gen_est.base.randomness import TorchState
from torch_gen_est.onsager.regime import LARGEST_GAIN, isotropy_shortfall, steps_shortfall
from torch_gen_est.step.trained import ALREADY_FIT, already_fits

_USE_CALLBACK = "For other models, use GeneralizationEstimator or Tracker."


class HalfSquaredError:
    """The paper's loss. Its natural scale is that of the prediction itself."""

    def __call__(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction - target).square().mean(1) / 2

    def natural(self, prediction: Tensor) -> Tensor:
        return prediction

    from_natural = natural


class Problem:
    """What ``algorithm_1`` was given. Building one changes nothing, and raises on bad input.

    Attributes:
        x, y: The features (m, n) and the targets (m, outputs).
        first: The first layer.
        parameters, rates: What trains, from the first layer's weight on, and at which rate.
        spectrum: The covariance that the paper assumes. A trained bias is one more feature.
    """

    def __init__(
        self, model: nn.Sequential, x: Tensor, y: Tensor, lr: float | Sequence[float], steps: int
    ) -> None:
        self.steps = whole_number("steps", steps, least=0)
        layers = _linear_layers(model)
        self.first, self._later = layers[0], list(model)[1:]
        self.x, self.y = _checked_rows(x, y, layers)
        trained = [
            (parameter, rate)
            for layer, rate in zip(layers, _rates(lr, len(layers)), strict=True)
            for parameter in layer.parameters()
            if parameter.requires_grad
        ]
        self.parameters = [parameter for parameter, _ in trained]
        self.rates = [rate for _, rate in trained]
        has_bias = self.first.bias is not None and self.first.bias.requires_grad
        self.spectrum = spectrum.Spectrum(levels=[1.0], counts=[x.shape[1] + has_bias])
        _warn_unless_isotropic(F.pad(self.x, (0, int(has_bias)), value=1.0))
        if self._starts_fitted():
            warn(ALREADY_FIT)
        self._notices = Notices()
        self._mean_length = float(self.x.square().sum(1).mean()) + has_bias

    def rest(self, pre_activation: Tensor) -> Tensor:
        """Run the network from the first layer's output on."""
        values = pre_activation.clone()  # An in-place activation may follow.
        for module in self._later:
            values = module(values)
        return values

    def is_stable(self, recursion: Recursion, curvature: Tensor) -> bool:
        """Say whether the recursion still holds, and warn if the rate is too high to trust it."""
        size = float(torch.linalg.matrix_norm(curvature).mean()) / len(curvature)
        remedy = "Lower the first layer's rate."
        if shortfall := steps_shortfall(self.rates[0] * self._mean_length * size):
            message = f"The estimate of algorithm_1 may be far off, as {shortfall}. {remedy}"
            self._notices.warn("steps", message)
        if recursion.gain() < LARGEST_GAIN:
            return True
        message = f"The recursion has blown up at step {recursion.steps}, so the estimate is NaN."
        self._notices.warn("unstable", f"{message} {remedy}")
        return False

    @torch.no_grad()
    def _starts_fitted(self) -> bool:
        """Whether the first layer has already learnt these rows, which the paper rules out."""
        weight, bias = self.first.weight, self.first.bias

        def error_with(matrix: Tensor, target: Tensor = self.y) -> float:
            return float(F.mse_loss(self.rest(F.linear(self.x, matrix, bias)), target))

        return already_fits(error_with, weight, error_with(weight, self.y.roll(1, 0)))


def _linear_layers(model: nn.Sequential) -> list[nn.Linear]:
    """Return the model's linear layers, or raise unless it is an MLP."""
    if getattr(type(model), "forward", None) is not nn.Sequential.forward:
        raise TypeError(f"model must be an nn.Sequential, not a {_kind(model)}. {_USE_CALLBACK}")
    for index, module in enumerate(model):
        if any(map(is_lazy, module.parameters())):
            raise ValueError(
                f"Layer {index} ({_kind(module)}) has no weights yet. Call model(x) once first."
            )
    layers = [module for module in model if type(module) is nn.Linear]
    if not layers or model[0] is not layers[0]:
        raise ValueError(
            "The model must begin with an nn.Linear. Apply anything before it to x, and unpack an "
            "inner nn.Sequential with *."
        )
    if not layers[0].weight.requires_grad:
        raise ValueError("The first layer's weight is frozen, so there is no pull to undo.")
    weights = [parameter for layer in layers for parameter in layer.parameters()]
    if len(set(weights)) < len(weights):
        raise ValueError(f"Two of the model's layers share a weight. {_USE_CALLBACK}")
    width = layers[0].in_features
    for index, module in enumerate(model):
        if type(module) is nn.Linear:
            if module.in_features != width:
                raise ValueError(
                    f"Layer {index} takes {module.in_features} inputs, but is given {width}."
                )
            width = module.out_features
        elif not _acts_on_each_entry(module, like=layers[0].weight):
            raise ValueError(
                f"Layer {index} ({_kind(module)}) is neither an nn.Linear nor a fixed function of "
                f"each entry alone, as nn.Tanh is. {_USE_CALLBACK}"
            )
        elif not _is_twice_differentiable(module, like=layers[0].weight):
            raise ValueError(
                f"Layer {index} ({_kind(module)}) has no second derivative in torch, and the "
                f"algorithm needs one. Use another activation, such as nn.Tanh. {_USE_CALLBACK}"
            )
    return layers


def _acts_on_each_entry(module: nn.Module, like: Tensor) -> bool:
    """Whether a module has no state, draws nothing, and gives one result in any arrangement."""
    if module.state_dict():
        return False
    values = torch.linspace(-3, 3, 24).to(like).view(4, 6)
    random_state = TorchState(like.device)
    try:
        with random_state, torch.no_grad():
            together, apart = module(values.clone()), module(values.clone().view(-1, 1))
            if random_state.has_moved() or together.shape != values.shape:
                return False
            return torch.allclose(together.flatten(), apart.flatten(), atol=1e-6)
    except (RuntimeError, ValueError, IndexError):  # It needs some other shape.
        return False


@torch.inference_mode(False)
@torch.enable_grad()
def _is_twice_differentiable(module: nn.Module, like: Tensor) -> bool:
    values = torch.ones(4, 6, dtype=like.dtype, device=like.device, requires_grad=True)
    return has_second_derivative(module(values.clone()).square().sum(), values)


def _checked_rows(x: Tensor, y: Tensor, layers: list[nn.Linear]) -> tuple[Tensor, Tensor]:
    """Return the features and a column of targets for each output, or raise if they do not fit."""
    weight, features, outputs = layers[0].weight, layers[0].in_features, layers[-1].out_features
    for name, given in (("x", x), ("y", y)):
        if not isinstance(given, Tensor):
            raise TypeError(f"{name} must be a tensor, not a {_kind(given)}. Use torch.as_tensor.")
        if not given.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity. Drop or fill in those rows.")
    if x.ndim != 2 or x.shape[1] != features or len(x) < 2:
        raise ValueError(
            f"x must have the shape (rows, {features}) with two rows or more, not {tuple(x.shape)}."
        )
    if (x.dtype, x.device) != (weight.dtype, weight.device):
        raise TypeError(
            f"x is {x.dtype} on {x.device}, but the model is {weight.dtype} on {weight.device}. "
            "Pass x.to(model[0].weight)."
        )
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{x.dtype} is too coarse for the recursion. Call .float() on the model.")
    columns = y[:, None] if y.ndim == 1 else y
    if columns.shape != (len(x), outputs):
        raise ValueError(
            f"y must have the shape {(len(x), outputs)}, for the rows of x and the model's "
            f"outputs, not {tuple(y.shape)}."
        )
    with torch.inference_mode(False):  # Autograd cannot use a tensor that inference mode made.
        return x.detach().clone(), columns.detach().to(x, copy=True)


def _rates(lr: Any, layers: int) -> list[float]:
    """Return one learning rate for each linear layer."""
    given = _plain(lr)
    rates = [*map(_plain, given)] if isinstance(given, Sequence) else [given] * layers
    if not all(isinstance(rate, Real) and 0 <= float(rate) < math.inf for rate in rates):
        raise ValueError(f"lr must be a number from 0 up, or one for each layer, not {lr!r}.")
    if len(rates) != layers:
        raise ValueError(f"lr has {len(rates)} rates, but the model has {layers} nn.Linear layers.")
    return [float(rate) for rate in rates]


def _plain(value: Any) -> Any:
    """Turn a tensor or an array into a number or a list."""
    return value.tolist() if hasattr(value, "tolist") else value


def _warn_unless_isotropic(features: Tensor) -> None:
    """Warn if the features are far from the independent ones of unit variance in the paper."""
    lengths = features.square().sum(1)
    mean_length = float(lengths.mean()) or 1.0
    scaled = (features * (mean_length / lengths).sqrt()[:, None])[lengths > 0]
    sample = scaled[:: math.ceil(len(features) / spectrum.SAMPLE_ROWS)]
    if shortfall := isotropy_shortfall(spectrum.fit(sample), mean_length, features.shape[1]):
        warn(f"algorithm_1 {shortfall} Whiten them, or use GeneralizationEstimator or Tracker.")


def _kind(value: object) -> str:
    return type(value).__name__
