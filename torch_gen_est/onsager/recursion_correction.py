"""The correction by the recursion, whose cost per step is constant however many rows there are."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.exact import ExactRecursion
from torch_gen_est.algorithms.recursion import Recursion
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base.devices import as_index, select, send
from torch_gen_est.onsager.correction import Observation, Shift
from torch_gen_est.onsager.features import Features
from torch_gen_est.onsager.first_layer import FirstLayer
from torch_gen_est.onsager.quantities import nan_padded
from torch_gen_est.onsager.regime import LARGEST_GAIN, Stiffness
from torch_gen_est.onsager.sizes import RecursionSizes
from torch_gen_est.onsager.tracking import TrackedRows
from torch_gen_est.step.lending import Context


class RecursionSettings(NamedTuple):
    """How the recursion models the features and the loss.

    Attributes:
        spectrum: The covariance of the features.
        mean_length: The rows' mean squared length.
        curvature: The kind of curvature that is used.
        scales_rows: Whether a row's scale c is its squared length over the mean. Otherwise it is 1.
    """

    spectrum: Spectrum
    mean_length: float
    curvature: Curvature
    scales_rows: bool


class RecursionCorrection:
    """Feeds the steps to a :class:`Recursion` one by one, and grows it as rows and steps come."""

    def __init__(
        self,
        settings: RecursionSettings,
        first: FirstLayer,
        features: Features,
        tracked: TrackedRows,
        sizes: RecursionSizes,
    ) -> None:
        self._settings, self._first, self._features = settings, first, features
        self._rows, self._tracked, self._sizes = first.scorer.rows, tracked, sizes
        weight = first.layer.weight
        kind = ExactRecursion if sizes.grows else Recursion
        self._recursion = kind(settings.spectrum, len(weight), like=weight.detach())
        self._stiffness = Stiffness(settings.curvature)
        # This is each tracked row's last curvature, without its weight in the step's loss.
        self._last_curvature = weight.new_zeros(0, len(weight), len(weight))

    @property
    def curvature_kinds(self) -> Sequence[Curvature]:
        return [self._settings.curvature]

    def catch_up(self, observations: Sequence[Observation], context: Context) -> None:
        self._make_room(self._sizes.slots_for(0), context)
        for observation in observations:
            self._advance(observation, context)

    def add(self, observation: Observation, context: Context) -> None:
        self._advance(observation, context)
        self._stiffness.add(observation)

    def end_epoch(self) -> str | None:
        shortfall = self._stiffness.shortfall(self._settings.mean_length)
        self._stiffness = Stiffness(self._settings.curvature)
        return shortfall

    def shift(self, context: Context) -> Shift:
        """Return the shift of every row. It is NaN if the recursion has blown up."""
        self._make_room(self._recursion.slots, context)
        shift = self._recursion.correction()
        if self._settings.scales_rows:
            shift.mul_(self._scales()[:, None])
        is_stable = self._recursion.gain() < LARGEST_GAIN
        if not is_stable:
            shift.fill_(math.nan)
        return Shift(pre_activation=shift, outputs=None)

    def quantities(self) -> dict[str, Any]:
        recursion, tracked = self._recursion, self._tracked.ids
        return {
            "tracked": tracked,
            "curvature": nan_padded(self._last_curvature, len(tracked)).clone(),
            "rho": recursion.rho(),
            "tau": recursion.tau(),
            "blocks": recursion.spans(),
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "last_curvature": self._last_curvature,
            "curvature": self._settings.curvature,
            "mean_length": self._settings.mean_length,
            "spectrum": list(self._settings.spectrum),
            "recursion": self._recursion.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Restore the recursion, in a correction that was built with the saved settings."""
        if self._sizes.grows and "curvatures" not in state["recursion"]:
            # The saved run has merged its steps, which cannot be undone.
            self._sizes.fix(len(state["recursion"]["blocks"]))
            like = self._first.layer.weight.detach()
            self._recursion = Recursion(self._settings.spectrum, len(like), like)
        self._recursion.load_state_dict(state["recursion"], same_optimizer)
        if "last_curvature" in state:
            self._last_curvature = state["last_curvature"].to(self._last_curvature, copy=True)

    def _advance(self, observation: Observation, context: Context) -> None:
        """Take the recursion through one step."""
        recursion = self._recursion
        slots = self._sizes.slots_for(recursion.steps, observation.rule.momentum)
        self._make_room(max(recursion.slots, slots), context)
        self._set_curvature(observation)
        recursion.advance(observation.rule, observation.ids, observation.pre_gradient)

    def _set_curvature(self, observation: Observation) -> None:
        """Give the recursion the curvature of those of the step's rows that are still tracked."""
        places = self._tracked.places[observation.tracked]
        kept = (places >= 0).nonzero()[:, 0]
        places = places[kept]
        curvature = select(observation.curvatures[self._settings.curvature], kept)
        scales = select(self._scales(), self._tracked.ids)
        self._recursion.set_curvature(places, curvature, scales)

        weights = observation.weights.new_ones(len(self._tracked.places))
        weights[observation.ids] = observation.weights
        own_weights = send(weights[observation.tracked[kept]], curvature.device)[:, None, None]
        self._last_curvature = nan_padded(self._last_curvature, len(scales))
        self._last_curvature[as_index(places, curvature.device)] = curvature / own_weights

    def _scales(self) -> Tensor:
        """Return each row's scale c, (m,)."""
        lengths = self._features.lengths
        if self._settings.scales_rows:
            return lengths / self._settings.mean_length
        return torch.ones_like(lengths)

    def _make_room(self, slots: int, context: Context) -> None:
        """Take in the new rows, and size the recursion for them and up to ``slots`` blocks."""
        rows = self._rows
        self._features.extend(context)
        self._tracked.extend(rows.keys)
        if slots > self._recursion.slots or len(rows) > len(self._recursion.pull):
            self._sizes.claim(slots)
            self._recursion.resize(len(rows), len(self._tracked.ids), slots)
