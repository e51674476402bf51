"""The experiment files: one figure each, as a grid of cases."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import yaml
from torch import Tensor, nn

from torch_gen_est import theory

T = TypeVar("T")


class SmoothedReLU(nn.Module):
    """Zero below 0, ``x^2 / 2`` up to 1 and ``x - 1/2`` beyond."""

    def forward(self, x: Tensor) -> Tensor:
        slope = x.clamp(0, 1)
        return slope * (x - slope / 2)


ACTIVATIONS = {"sigmoid": nn.Sigmoid, "relu": nn.ReLU, "smoothed_relu": SmoothedReLU}
MODELS: dict[str, Callable[..., theory.DataModel]] = {
    "single_index": theory.single_index,
    "multi_index": theory.multi_index,
}
METHODS = ("paper", "onsager", "folds")
_CHOICES = {
    "activation": tuple(ACTIVATIONS),
    "model": tuple(MODELS),
    "methods": METHODS,
    "feature_law": ("gaussian", "t10"),
    "feature_laws": ("gaussian", "t10"),
}


@dataclass(frozen=True)
class Case:
    """One panel on one feature law. The defaults are those of the paper's section 6.

    The signal and the initial weights are fixed; each repetition draws new rows and noise.
    ``blocks`` and ``tracked_rows`` apply to ``method="paper"``.
    """

    title: str
    steps: int
    noise_std: float
    first_lr: float
    upper_lr: float
    model: str = "single_index"
    feature_law: str = "gaussian"
    samples: int = 300
    features: int = 600
    depth: int = 2
    width: int = 10
    activation: str = "sigmoid"
    blocks: int | None = None
    tracked_rows: int | None = None
    state_evolution: bool = True

    def __post_init__(self) -> None:
        if self.depth < 2:
            raise ValueError(f"`depth` must be at least 2, got {self.depth}")
        if self.activation == "relu" and self.state_evolution:
            raise ValueError("ReLU has no second derivative; set `state_evolution: false`")

    @property
    def rates(self) -> list[float]:
        return [self.first_lr] + [self.upper_lr] * (self.depth - 1)

    def data(self) -> theory.DataModel:
        build = MODELS[self.model]
        return build(self.features, noise_std=self.noise_std, feature_law=self.feature_law)

    def net(self) -> nn.Sequential:
        activation = ACTIVATIONS[self.activation]
        return theory.gaussian_mlp(
            self.features, width=self.width, depth=self.depth, activation=activation
        )

    def initial_norms(self) -> list[float]:
        return [weight.norm().item() for weight in self.net().parameters()]

    def predict(self, particles: int = 20_000, seed: int = 0) -> theory.StateEvolution:
        data = self.data()
        problem = self.net(), data.signal, data.link, data.noise_std, self.samples
        return theory.state_evolution(*problem, self.rates, self.steps, particles, seed)


@dataclass(frozen=True)
class Experiment:
    """One figure: a column for each panel, a row for each feature law, and one for movement."""

    title: str
    repetitions: int
    panels: tuple[Case, ...]
    feature_laws: tuple[str, ...] = ("gaussian",)
    methods: tuple[str, ...] = ("paper",)
    movement: bool = False

    def __post_init__(self) -> None:
        if len(set(self.cases)) < len(self.cases):
            raise ValueError("a panel or a feature law appears twice; remove one")

    @property
    def cases(self) -> list[Case]:
        """Every panel on every feature law, row by row."""
        return [
            dataclasses.replace(panel, feature_law=law)
            for law in self.feature_laws
            for panel in self.panels
        ]


def load(path: Path) -> Experiment:
    """Read an experiment file; the settings under ``shared`` go to every panel.

    Raises:
        ValueError: Naming the file and the setting at fault.
    """
    try:
        # Given bytes, the parser takes the encoding from a byte-order mark.
        settings = yaml.safe_load(path.read_bytes())
        if not isinstance(settings, dict):
            raise ValueError("expected lines of `setting: value`")
        shared, panels = settings.pop("shared", {}), settings.get("panels")
        if not isinstance(panels, list) or not all(isinstance(p, dict) for p in [shared, *panels]):
            raise ValueError("`panels` must be a list of mappings, and `shared` a mapping")
        if any("feature_law" in panel for panel in [shared, *panels]):
            raise ValueError("set `feature_laws` for the whole figure, not `feature_law`")
        settings["panels"] = [_build(Case, shared | panel) for panel in panels]
        return _build(Experiment, settings)
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path}: {error}; save the file as UTF-8") from error
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: {error}") from error


def _build(kind: type[T], settings: dict[str, Any]) -> T:
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    for name in settings:
        if str(name).isdecimal():
            raise ValueError(f"stray number `{name}`; write a decimal point, not a comma")
        if name not in fields:
            raise ValueError(f"unknown setting `{name}`; choose from {', '.join(fields)}")
    for name, field in fields.items():
        if field.default is dataclasses.MISSING and name not in settings:
            raise ValueError(f"the setting `{name}` is missing")
    return kind(**{name: _convert(name, settings[name], fields[name].type) for name in settings})


def _convert(name: str, value: Any, kind: Any) -> Any:
    if get_origin(kind) is tuple:
        if not isinstance(value, list) or not value:
            raise ValueError(f"`{name}` must be a list of at least one entry, got {value!r}")
        return tuple(_convert(name, item, get_args(kind)[0]) for item in value)
    if kind == int | None:
        return None if value is None else _number(name, value, int)
    if kind in (int, float):
        return _number(name, value, kind)
    if not isinstance(value, kind):
        raise ValueError(f"`{name}` must be a {kind.__name__}, got {value!r}")
    if name in _CHOICES and value not in _CHOICES[name]:
        raise ValueError(f"`{name}` must be one of {', '.join(_CHOICES[name])}, got {value!r}")
    return value


def _number(name: str, value: Any, kind: type) -> Any:
    try:
        number = float(str(value))  # YAML 1.1 reads 1e-3 as text.
    except ValueError:
        number = math.nan
    if kind is int and not (number >= 1 and number.is_integer()):
        raise ValueError(f"`{name}` must be a positive whole number, got {value!r}")
    if not 0 <= number < math.inf:
        raise ValueError(f"`{name}` must be a number of zero or more, such as 0.2, got {value!r}")
    return kind(number)
