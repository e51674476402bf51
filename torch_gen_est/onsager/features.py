"""What the correction needs to know about the first layer's inputs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.algorithms import spectrum
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base import limits
from torch_gen_est.base.devices import select
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.onsager.first_layer import Head
from torch_gen_est.onsager.sgd import relative_rate
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import at_least_two
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import LiveRun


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
        bias: The square of the constant feature that stands for a trained bias; see
            :func:`bias_weight`.
    """

    def __init__(
        self, data: Intake, head: Head, bias: float, runner: StepRunner, ranks: Ranks
    ) -> None:
        self._runner = runner
        self._data = data
        self._head = head
        self._ranks = ranks
        self.bias = bias
        self.lengths = head.layer.weight.new_zeros(0).detach()
        self._sketches = self.lengths.clone()
        generator = torch.Generator().manual_seed(0)
        axis = torch.randn(head.layer.in_features, generator=generator, device="cpu")
        self._axis = axis.to(self.lengths)
        self._statistics: FeatureStatistics | None = None
        self._rows_in_statistics = 0

    def extend(self, context: StepContext) -> None:
        """Take in the rows that are new since the last call."""
        rows = self._data.rows
        new = range(len(self.lengths), len(rows))
        if not new:
            return
        lengths, sketches = [self.lengths], [self._sketches]
        for part in rows.chunks(new):
            features = self._read(part, context)
            lengths.append(features.norm(dim=1).square() + self.bias)
            sketches.append(features @ self._axis)
        self.lengths, self._sketches = torch.cat(lengths), torch.cat(sketches)

    def excess_drift(self, ids: Tensor, features: Tensor, context: StepContext) -> Tensor:
        """Return a number that is positive if ``features`` are not what these rows first gave.

        It stays on the device, so that the caller can read it together with others.
        """
        self.extend(context)
        misses = features.to(self._axis) @ self._axis - select(self._sketches, ids)
        return misses @ misses - limits.MOST_FEATURE_DRIFT**2 * select(self.lengths, ids).sum()

    def statistics(self, context: StepContext) -> FeatureStatistics:
        """Return the statistics, as the first rank finds them. They are kept until rows come."""
        rows = len(self._data.rows)
        if self._statistics is None or self._rows_in_statistics < rows:
            self._statistics = self._ranks.gather(self._measure(context))[0]
            self._rows_in_statistics = rows
        return self._statistics

    def of_all_rows(self, context: StepContext) -> Tensor:
        """Return the features (m, n), without the constant one. The caller must not edit them."""
        rows = self._data.rows
        parts = [self._read(part, context) for part in rows.chunks(range(len(rows)))]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def gram(self, context: StepContext) -> Tensor:
        """Return all rows' inner products (m, m), with the constant feature."""
        features = self.of_all_rows(context)
        return (features @ features.T).add_(self.bias)

    def isotropic(self) -> Spectrum:
        """Return the spectrum that the paper assumes: independent features of unit variance."""
        return Spectrum(levels=[1.0], counts=[self._head.layer.in_features + self.bias])

    def _measure(self, context: StepContext) -> FeatureStatistics:
        self.extend(context)
        rows = self._data.rows
        mean_length = float(self.lengths.mean()) or 1.0
        ids = rows.sample(spectrum.SAMPLE_ROWS)
        sample = torch.cat([self._read(part, context) for part in rows.chunks(ids)])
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
            relatives=share_with_neighbour(limits.RELATIVE_COSINE),
            twins=share_with_neighbour(limits.TWIN_COSINE),
        )

    @torch.no_grad()
    def _read(self, ids: Tensor | range, context: StepContext) -> Tensor:
        with self._runner.isolated():
            batch = self._head.batch(self._data.rows, at_least_two(ids))
            return self._head.features(batch, context)[: len(ids)].to(self.lengths.dtype)


def bias_weight(live: LiveRun, first_index: int) -> float:
    """Return the learning rate of the first layer's bias over its weight's; 0 if it is not trained.

    A trained bias acts as the weight of one more feature, a constant whose square is this ratio.
    """
    layer: Any = live.modules[first_index]
    if layer.bias is None or not layer.bias.requires_grad:
        return 0.0
    return relative_rate(live.optimizer, layer.bias, layer.weight)
