"""What the correction needs to know about the first layer's inputs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms import spectrum
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base import limits
from torch_gen_est.base.devices import select
from torch_gen_est.method import Run, concatenate
from torch_gen_est.onsager.first_layer import Head
from torch_gen_est.onsager.sgd import relative_rate
from torch_gen_est.replica.context import StepContext
from torch_gen_est.rows.protocol import at_least_two


class Profile(NamedTuple):
    """What a sample of the rows shows.

    Attributes:
        mean_length: The mean squared length, which each row's scale c is relative to.
        unevenness: The standard deviation of c.
        relatives: The share of all rows that have a similar row.
        twins: The share that have a near-duplicate.
    """

    spectrum: Spectrum
    mean_length: float
    unevenness: float
    relatives: float
    twins: float


class Features:
    """Each row's squared length, a sketch to know it by, and the spectrum of the rows' directions.

    A trained bias counts as one more feature, a constant one.
    """

    def __init__(self, run: Run, head: Head) -> None:
        self._run, self._head = run, head
        self.lengths = head.layer.weight.new_zeros(0).detach()
        self.bias = _bias_weight(run, head)
        generator = torch.Generator().manual_seed(0)
        axis = torch.randn(head.layer.in_features, generator=generator, device="cpu")
        self._axis = axis.to(self.lengths)
        self._sketches = self.lengths.clone()  # Each row's product with that axis.

    def extend(self, context: StepContext) -> None:
        """Take in the rows that are new since the last call."""
        if new := range(len(self.lengths), len(self._run.rows)):
            parts = (self._read(part, context) for part in self._run.rows.chunks(new))
            pairs = [(part.norm(dim=1).square() + self.bias, part @ self._axis) for part in parts]
            self.lengths, self._sketches = concatenate([(self.lengths, self._sketches), *pairs])

    def drift(self, ids: Tensor, features: Tensor, context: StepContext) -> Tensor:
        """Positive if ``features`` are no longer what these rows first gave the layer."""
        self.extend(context)
        misses = features.to(self._axis) @ self._axis - select(self._sketches, ids)
        return misses @ misses - limits.MOST_FEATURE_DRIFT**2 * select(self.lengths, ids).sum()

    def fit(self, context: StepContext) -> Profile:
        self.extend(context)
        mean = float(self.lengths.mean()) or 1.0
        ids = self._run.rows.sample(spectrum.SAMPLE_ROWS)
        rows = torch.cat([self._read(part, context) for part in self._run.rows.chunks(ids)])
        rows = torch.nn.functional.pad(rows, (0, 1), value=self.bias**0.5)
        lengths = self.lengths[ids]
        rows = (rows * (mean / lengths).sqrt()[:, None])[lengths > 0]
        gram = rows @ rows.T
        fitted = spectrum.fit(rows, gram)
        cosines = gram.abs_().fill_diagonal_(0).div_(mean)
        # A row's twin is in the sample only as often as any other row is.
        shares = [
            min(1.0, int((cosines > least).any(1).sum()) * len(self.lengths) / len(ids) ** 2)
            for least in (limits.RELATIVE_COSINE, limits.TWIN_COSINE)
        ]
        unevenness = float(self.lengths.std(correction=0)) / mean
        return self._run.ranks.gather(Profile(fitted, mean, unevenness, *shares))[0]

    def of_all_rows(self, context: StepContext) -> Tensor:
        """(m, n), without the constant feature."""
        rows = self._run.rows
        parts = [self._read(part, context) for part in rows.chunks(range(len(rows)))]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def gram(self, context: StepContext) -> Tensor:
        """(m, m): all rows' inner products."""
        rows = self.of_all_rows(context)
        return (rows @ rows.T).add_(self.bias)

    def isotropic(self) -> Spectrum:
        """What the paper assumes: independent features of unit variance."""
        return Spectrum([1.0], [self._head.layer.in_features + self.bias])

    @torch.no_grad()
    def _read(self, ids: Tensor | range, context: StepContext) -> Tensor:
        batch = self._run.rows.batch(at_least_two(ids))
        return self._head.features(batch, context)[: len(ids)].to(self.lengths.dtype)


def _bias_weight(run: Run, head: Head) -> float:
    """The bias's learning rate over the weight's: the square of the constant feature."""
    layer: Any = run.training.modules[head.index]
    if layer.bias is None or not layer.bias.requires_grad:
        return 0.0
    return relative_rate(run.training, layer.bias, layer.weight)
