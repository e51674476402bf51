"""What the correction needs to know about the first layer's inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms import spectrum
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base.devices import select
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.onsager.first_layer import FirstLayer
from torch_gen_est.onsager.sgd import relative_rate
from torch_gen_est.step.lending import Context

# Two rows are relatives above the first cosine, and near-duplicates above the second.
_RELATIVE_COSINE, _TWIN_COSINE = 0.7, 0.9


class FeatureStatistics(NamedTuple):
    """What the rows' lengths, and a sample of the rows, show of the features.

    Attributes:
        spectrum: The covariance of the rows, once each is scaled to the mean squared length.
        mean_length: The mean squared length. A row's scale c is its own over this.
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
    """Reads the first layer's input for the stored rows, and keeps two numbers for each row.

    One is the row's squared length. The other is its *sketch*, its product with a fixed random
    axis, which shows if the row later reaches the layer changed.

    Attributes:
        lengths: (m,) the squared lengths, as of the last call of :meth:`extend`.
        bias: The learning rate of the layer's bias over its weight's. A trained bias acts as the
            weight of one more feature, a constant whose square is this ratio.
    """

    def __init__(self, first: FirstLayer, ranks: Ranks) -> None:
        self._first, self._rows, self._ranks = first, first.scorer.rows, ranks
        layer, optimizer = first.layer, first.scorer.runner.optimizers[0]
        has_bias = layer.bias is not None and layer.bias.requires_grad
        self.bias = relative_rate(optimizer, layer.bias, layer.weight) if has_bias else 0.0
        self.lengths = self._sketches = layer.weight.new_zeros(0)
        generator = torch.Generator().manual_seed(0)
        self._axis = torch.randn(layer.in_features, generator=generator).to(self.lengths)
        self._statistics: FeatureStatistics | None = None
        self._rows_in_statistics = 0

    def extend(self, context: Context) -> None:
        """Take in the rows that are new since the last call."""
        if len(self.lengths) == len(self._rows):
            return
        lengths, sketches = [self.lengths], [self._sketches]
        for ids in self._first.chunks(torch.arange(len(self.lengths), len(self._rows))):
            features = self._first.features(ids, context)
            lengths.append(features.norm(dim=1).square() + self.bias)
            sketches.append(features @ self._axis)
        self.lengths, self._sketches = torch.cat(lengths), torch.cat(sketches)

    def drift(self, ids: Tensor, features: Tensor, context: Context) -> Tensor:
        """Return by what share of their length these rows' features have changed, roughly."""
        self.extend(context)
        misses = features.to(self._axis) @ self._axis - select(self._sketches, ids)
        return (misses @ misses / select(self.lengths, ids).sum()).sqrt()

    def statistics(self, context: Context) -> FeatureStatistics:
        """Return the statistics, as the first rank finds them. They are kept until rows come."""
        rows = len(self._rows)
        if self._statistics is None or self._rows_in_statistics < rows:
            self._statistics = self._ranks.gather(self._measure(context))[0]
            self._rows_in_statistics = rows
        return self._statistics

    def gram(self, context: Context) -> Tensor:
        """Return all rows' inner products (m, m), with the constant feature."""
        features = self._first.features(torch.arange(len(self._rows)), context)
        return (features @ features.T).add_(self.bias)

    def isotropic(self) -> Spectrum:
        """Return the spectrum that the paper assumes: independent features of unit variance."""
        return Spectrum(levels=[1.0], counts=[self._first.layer.in_features + self.bias])

    def _measure(self, context: Context) -> FeatureStatistics:
        self.extend(context)
        mean_length = float(self.lengths.mean()) or 1.0
        ids = self._rows.sample(spectrum.SAMPLE_ROWS)
        sample = self._first.features(ids, context)
        sample = torch.nn.functional.pad(sample, (0, 1), value=self.bias**0.5)
        # Every row is scaled to the mean length. A row of zeros has no direction, and is dropped.
        lengths = self.lengths[ids]
        sample = (sample * (mean_length / lengths).sqrt()[:, None])[lengths > 0]
        gram = sample @ sample.T
        fitted = spectrum.fit(sample, gram)
        cosines = gram.abs_().fill_diagonal_(0).div_(mean_length)

        def share_with_neighbour(least_cosine: float) -> float:
            # A row's neighbour is in the sample only as often as any other row is, so the share
            # in the sample is scaled up by the number of rows for each one that was sampled.
            found = int((cosines > least_cosine).any(1).sum())
            return min(1.0, found * len(self.lengths) / len(ids) ** 2)

        return FeatureStatistics(
            spectrum=fitted,
            mean_length=mean_length,
            unevenness=float(self.lengths.std(correction=0)) / mean_length,
            relatives=share_with_neighbour(_RELATIVE_COSINE),
            twins=share_with_neighbour(_TWIN_COSINE),
        )
