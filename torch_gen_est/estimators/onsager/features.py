"""What the correction needs to know about the first layer's inputs."""

from typing import Any

import torch
from torch import Tensor

from torch_gen_est.capture.first_layer import Head
from torch_gen_est.capture.routine import Moment
from torch_gen_est.estimators.onsager import spectrum
from torch_gen_est.estimators.onsager.sgd import Rule, group_of
from torch_gen_est.estimators.onsager.spectrum import Spectrum
from torch_gen_est.estimators.protocol import Run


class Features:
    """Each row's squared length, and the spectrum of the rows' directions.

    A trained bias counts as one more feature, a constant one.
    """

    def __init__(self, run: Run, head: Head) -> None:
        self._run, self._head = run, head
        self.lengths = head.layer.weight.new_zeros(0).detach()
        self.bias = _bias_weight(run, head)

    def extend(self, moment: Moment) -> None:
        """Take in the rows that are new since the last call."""
        new = torch.arange(len(self.lengths), len(self._run.store))
        if len(new):
            parts = [self._read(batch, moment) for _, batch in self._run.store.chunks(new)]
            lengths = [part.norm(dim=1).square() + self.bias for part in parts]
            self.lengths = torch.cat([self.lengths, *lengths])

    def fit(self, moment: Moment) -> tuple[Spectrum, float]:
        """The spectrum, and the mean squared length that each row's scale c is relative to."""
        self.extend(moment)
        mean = float(self.lengths.mean())
        ids = self._run.store.sample(spectrum.SAMPLE_ROWS)
        rows = self._read(self._run.store.batch(ids.repeat(2) if len(ids) == 1 else ids), moment)
        rows = torch.nn.functional.pad(rows[: len(ids)], (0, 1), value=self.bias**0.5)
        lengths = self.lengths[ids]
        fitted = spectrum.fit((rows * (mean / lengths).sqrt()[:, None])[lengths > 0])
        return self._run.ranks.gather(fitted)[0], mean or 1.0

    def isotropic(self) -> Spectrum:
        """What the paper assumes: independent features of unit variance."""
        return Spectrum([1.0], [self._head.layer.in_features + self.bias])

    @torch.no_grad()
    def _read(self, batch: Any, moment: Moment) -> Tensor:
        return self._head.features(batch, moment).to(self.lengths.dtype)


def _bias_weight(run: Run, head: Head) -> float:
    """The bias's learning rate over the weight's: the square of the constant feature."""
    layer: Any = run.routine.modules[head.index]
    if layer.bias is None or not layer.bias.requires_grad:
        return 0.0
    groups = [group_of(run.routine, parameter) for parameter in (layer.weight, layer.bias)]
    if groups[0] is None or groups[1] is None:
        return 0.0
    settings = [run.routine.optimizer.param_groups[index or 0] for index in groups]
    weight, bias = (group.get("initial_lr", Rule.read(group).lr) for group in settings)
    return float(bias / weight) if weight else 1.0
