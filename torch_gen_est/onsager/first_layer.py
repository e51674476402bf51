"""The model's first Linear, and the rest of the step as a function of that layer's output."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gen_est.algorithms.derivatives import Curvature, derivatives
from torch_gen_est.base import private
from torch_gen_est.base.devices import select
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.losses import RowLoss
from torch_gen_est.step.scoring import Scorer
from torch_gen_est.step.taps import read

# A network with a narrow first layer needs little memory, so it takes at least this many rows at
# once. With the user's small batches, nearly all of the time would go to the step's Python.
_CHUNK_ROWS = 1024
_COPIED_FEATURES = 1 << 18  # So many features of the stored rows take little time to copy.


class Call(NamedTuple):
    """The first layer's input (b, n) and output (b, q), in a call with gradients enabled."""

    features: Tensor
    pre_activation: Tensor


class FirstLayer:
    """Runs the step on the lent model, with a hand on the output of its first Linear.

    Attributes:
        name: The name by which the user knows the layer.
    """

    def __init__(self, scorer: Scorer, layer: nn.Linear) -> None:
        self.scorer = scorer
        self.layer = layer
        self._own_forward = layer.forward
        self.name = name_of(layer, scorer.runner.model)

    @property
    def loss(self) -> RowLoss:
        """Each row's loss. The correction runs only on a step whose loss is recognised."""
        assert self.scorer.profile.loss is not None
        return self.scorer.profile.loss

    def chunks(self, ids: Tensor) -> Sequence[Tensor]:
        """Cut ids into parts that the step can take at once."""
        return ids.split(max(_CHUNK_ROWS, self.scorer.rows.largest_batch))

    @contextmanager
    def cut(
        self, context: Context, values: Values | None = None, output: Tensor | None = None
    ) -> Iterator[list[Call]]:
        """Inside, the model is lent in training mode, and the graph begins at the layer's output.

        This yields a list, to which each call of the layer is added. A call without gradients is
        left alone, as a step may also run the model to log something. Random draws are undone.

        Args:
            values: The weights, if not the user's present ones.
            output: What the layer returns in place of its own result.
        """
        scorer, own_forward = self.scorer, self._own_forward
        calls: list[Call] = []

        def forward(input: Tensor) -> Tensor:
            if not torch.is_grad_enabled():
                return own_forward(input)
            result = own_forward(input) if output is None else output
            leaf = result.detach().to(self.layer.weight.dtype).requires_grad_()
            calls.append(Call(input, leaf))
            return leaf.clone()  # An in-place ReLU may follow.

        lent = scorer.lent(values or scorer.weights.current(), context, False, gradients=True)
        with scorer.runner.isolated(), lent, torch.enable_grad():
            vars(self.layer)["forward"] = forward  # This goes when the loan ends.
            yield calls

    def read(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Return the prediction and the target of these rows. Call this inside :meth:`cut`."""
        scorer = self.scorer
        assert scorer.profile.tap is not None
        return read(scorer.profile.tap, scorer.runner, scorer.rows.batch(ids))

    def features(self, ids: Tensor, context: Context) -> Tensor:
        """Return the layer's input for these rows, (b, n)."""
        with self.cut(context) as calls:
            self.read(_at_least_two(ids))
        return calls[-1].features[: len(ids)].detach().to(self.layer.weight.dtype)

    def derivatives(
        self,
        ids: Tensor,
        kinds: Collection[Curvature],
        context: Context,
        values: Values | None = None,
        output: Tensor | None = None,
    ) -> tuple[Tensor, dict[Curvature, Tensor]]:
        """Return these rows' pre-gradients and curvatures. The last arguments go to :meth:`cut`."""
        with self.cut(context, values, None if output is None else _at_least_two(output)) as calls:
            prediction, target = self.read(_at_least_two(ids))
            leaf = calls[-1].pre_activation
            gradient, curvatures = derivatives(self.loss, prediction, target, leaf, kinds)
        return gradient[: len(ids)], {kind: each[: len(ids)] for kind, each in curvatures.items()}

    def predict(self, shift: Tensor, context: Context) -> list[Tensor]:
        """Predict all rows in evaluation mode, with ``shift`` (m, q) added to the layer's output.

        Returns that prediction, the one without the shift, the target, and the shifted output.

        On wide data, copying the rows would take as long as the layer does. So only the first rows
        are copied. If the step does not write to those, it is given the other stored rows as such.
        """
        table = self.scorer.rows.table
        assert table is not None
        count = min(_CHUNK_ROWS, 1 + _COPIED_FEATURES // self.layer.in_features)
        first, others = torch.arange(len(shift)).tensor_split([count])
        with self.scorer.lent(self.scorer.weights.current(), context):
            copied = table.take(_at_least_two(first))
            pieces = [self._predict_chunk(first, copied, shift)]
            for ids in filter(len, self.chunks(others)):
                if len(ids) == 1 or any(map(private.edits, copied)):
                    fields = table.take(_at_least_two(ids))
                else:  # Through ``data`` each has a count of edits of its own, which starts at 0.
                    fields = [column[int(ids[0]) :][: len(ids)].data for column in table.columns]
                pieces.append(self._predict_chunk(ids, fields, shift))
        return [torch.cat(column) for column in zip(*pieces, strict=True)]

    def _predict_chunk(self, ids: Tensor, fields: list[Tensor], shift: Tensor) -> list[Tensor]:
        """Run the step twice. The layer, which is most of the work on wide data, runs only once."""
        scorer, taken = self.scorer, _at_least_two(ids)
        assert scorer.rows.layout is not None
        shifted: list[Tensor] = []

        def note_output(input: Tensor) -> Tensor:
            output = self._own_forward(input)
            shifted.append(output.detach() + select(shift, taken))
            return output

        def score(batch: Any, forward: Callable[[Tensor], Tensor]) -> list[Tensor]:
            vars(self.layer)["forward"] = forward
            return scorer.profile.score(scorer.runner, batch, len(taken))

        in_sample, target = score(scorer.rows.layout.join(fields), note_output)
        is_written, outputs = any(map(private.edits, fields)), iter(shifted)
        batch = scorer.rows.batch(taken) if is_written else scorer.rows.layout.join(fields)
        held_out, _ = score(batch, lambda input: next(outputs).clone())
        return [column[: len(ids)] for column in (held_out, in_sample, target, shifted[-1])]


def name_of(layer: nn.Module, model: nn.Module) -> str:
    """Return the name by which the user knows a layer, such as ``net.0 (Linear)``."""
    path = next((path for path, module in model.named_modules() if module is layer), "")
    return f"{path or 'the model'} ({type(layer).__name__})"


def _at_least_two(rows: Tensor) -> Tensor:
    """Double a single row, since a ``squeeze()`` in the step would take its dimension away."""
    return torch.cat([rows, rows]) if len(rows) == 1 else rows
