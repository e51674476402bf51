"""Trial runs of the user's step, on real rows and on the weights that the fit began with."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_gen_est.base import private
from torch_gen_est.base.devices import is_close
from torch_gen_est.base.errors import UsersCodeError, refusal
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.base.randomness import reseed
from torch_gen_est.rows.known import Rows
from torch_gen_est.step.lending import Context, Values, is_stock
from torch_gen_est.step.runner import Runner, loss_of
from torch_gen_est.step.taps import NoDropout, Run
from torch_gen_est.step.weights import Weights

_FEWEST_ROWS, _MOST_ROWS = 4, 64  # A trial takes as many rows as the user's batches, within these.
_MOST_LAYERS_TRIED = 8
_STATISTICS = ("running_mean", "running_var")


class Trials:
    """Runs the step for a probe, and checks rule 2 of the contract. Use it only while isolated.

    Attributes:
        size, count: How many rows a trial has, and how many trials use every row once.
        is_fixed: Whether the step fails on any other number of rows than the user's.
        written: The positions of the model's tensors that the step writes to.
        training: The layers that have to stay in training mode when rows are scored.
    """

    def __init__(self, runner: Runner, weights: Weights, rows: Rows, context: Context) -> None:
        self.runner, self.context = runner, context
        self._weights, self._rows = weights, rows
        self._order = rows.sample(len(rows))
        self._fillings = _fillings(weights.first, context.trainable)
        self.training: tuple[nn.Module, ...] = ()
        self.written: set[int] = set()
        self._head: nn.Module | None = None  # The last layer with weights that a trial has run.
        self.size = 2 * (min(max(rows.largest_batch, _FEWEST_ROWS), _MOST_ROWS) // 2)
        self.is_fixed = not all(map(self._trains_on, (self.size, self.size // 2)))
        if self.is_fixed:
            self.size = rows.largest_batch
        self.count = -(-len(rows) // self.size)
        self._check_repeatable()
        self._choose_modes()

    def ids(self, number: int, size: int | None = None) -> Tensor:
        """Return the rows of the trial with this number. Few rows are used again."""
        places = number * self.size + torch.arange(size or self.size)
        return self._order[places % len(self._order)]

    def batch(self, ids: Tensor, evaluate: bool = True) -> Any:
        reseed(0, self.runner.device)
        return self._rows.batch(ids, evaluate)

    @contextmanager
    def lent(
        self, evaluate: bool = True, seed: int = 0, gradients: bool = True
    ) -> Iterator[Values]:
        """Lend the first weights, with the buffers that hooks have set since."""
        runner, weights = self.runner, self._weights
        values = weights.copy_of(weights.first)
        for position in weights.moved:
            # A hook may copy batch statistics to a running average. They go with the weights.
            is_learnt = position in self.written or runner.names[position].endswith(_STATISTICS)
            if position >= len(runner.parameters) and not is_learnt:
                values[position].copy_(runner.tensors()[position])
        for position, filling in self._fillings.items():
            values[position] = filling.clone()
        reseed(seed, runner.device, runner.generators)
        frozen = () if gradients else range(len(values))
        with private.eagerly(), runner.lend(values, self.context, evaluate, frozen):
            keep_training(self.training)
            yield values

    def run(self, ids: Tensor, layers: Sequence[nn.Module] = (), seed: int = 0) -> Run:
        """Run the whole step in evaluation mode."""
        batch = self.batch(ids)
        with self.lent(seed=seed):
            return Run(self.runner, batch, list(layers))

    def _trains_on(self, size: int) -> bool:
        try:
            self._note_writes(self.ids(0, size), evaluate=False)
        except UsersCodeError:
            return False
        return True

    def _note_writes(self, ids: Tensor, evaluate: bool) -> None:
        """Run the step, and stop sharing each tensor that it writes to."""
        batch, writes, users = self.batch(ids, evaluate), _Writes(), self.runner.tensors()
        values: Values = []
        try:
            with self.lent(evaluate) as values, writes:
                self.runner.step(batch)
                self.runner.keep(values)  # This turns ``weight.data = ...`` into a write.
        finally:
            self.written |= {i for i, own in enumerate(values) if _memory(own) in writes.seen}
            for position in self.written & self._weights.frozen:
                # The shared tensor was lent, and the user's is still what that was.
                self._weights.first[position].copy_(users[position].detach())
            self._weights.move(self.written)

    def _check_repeatable(self) -> None:
        """Refuse a step whose loss depends on more than the weights, the batch and the seed."""
        self._note_writes(self.ids(0), evaluate=False)
        some, others = self.ids(0, 2 * self.size if self.is_fixed else self.size).chunk(2)
        first, again, after_other = (self._loss_after(ids, some) for ids in (some, some, others))
        if first is None or again is None or after_other is None:
            return
        if not is_close(first, again, 1e-6):
            raise refusal(
                "the training step gives two losses for the same weights, batch and random state",
                "keep its counters and generators in attributes of the module",
            )
        if not is_close(first, after_other, 1e-6):
            raise refusal(
                "the training step keeps what it learns from one batch in a plain attribute, "
                "which would bring held-out rows to every copy",
                "keep that state in a buffer, made with register_buffer",
            )

    def _loss_after(self, earlier: Tensor, later: Tensor) -> Tensor | None:
        """Return the loss of one batch in training, if another has left only attributes behind."""
        runner = self.runner
        batches = [self.batch(ids, evaluate=False) for ids in (earlier, later)]
        with self.lent(evaluate=False):
            start = {position: runner.tensors()[position].data.clone() for position in self.written}
            for batch in batches:
                for position, value in start.items():
                    runner.tensors()[position].data.copy_(value)
                reseed(0, runner.device, runner.generators)
                loss = loss_of(runner.step(batch))
        return loss

    def _choose_modes(self) -> None:
        """Find the fewest layers that must stay in training mode for the loss to get its input."""
        own = [layer for layer in self.runner.model.modules() if not is_stock(layer)]
        options = [(), *((layer,) for layer in own[:_MOST_LAYERS_TRIED]), tuple(own)]
        expected, again = (self._last_output(tuple(own), seed) for seed in (0, 1))
        is_noisy = bool(expected and again and not is_close(expected[0], again[0]))
        trained = self._head
        for option in options:
            found = self._last_output(option)
            # Other layers, such as those of a running average, do not convert these ones' output.
            wanted = expected if self._head is trained else None
            if found is not None and not (wanted and _is_converted(wanted, found, is_noisy)):
                break
        self._note_writes(self.ids(0), evaluate=True)

    def _last_output(self, training: tuple[nn.Module, ...], seed: int = 0) -> list[Tensor] | None:
        """Return the step's prediction as far as it shows, or None if the step fails."""
        self.training = training
        try:
            with NoDropout():
                run = self.run(self.ids(0), self.runner.layers, seed)
        except UsersCodeError:
            return None
        weighted = [own.layer for own in run.outputs if [*own.layer.parameters(recurse=False)]]
        self._head = weighted[-1] if weighted else None
        outputs = [*run.outputs.values(), *(call.prediction for call in run.calls.values())]
        return [output for output in outputs if output.ndim][-1:]  # A single number is a loss.


def keep_training(layers: Collection[nn.Module]) -> None:
    """Put these lent layers, but not those inside them, in training mode."""
    for layer in layers:
        layer.training = True


class _Writes(private.DispatchMode):
    """Notes the memory that is written to, also where that leaves the values as they were."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[int] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        written = tensors_in(private.written(func, args, kwargs or {}))
        self.seen.update(filter(None, map(_memory, written)))
        return func(*args, **(kwargs or {}))


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0


def _fillings(first: Values, trainable: list[bool]) -> dict[int, Tensor]:
    """Draw values for each matrix that starts at zero, as many losses agree on an output of 0."""
    generator = torch.Generator().manual_seed(0)
    return {
        position: (torch.randn(own.shape, generator=generator) / own[0].numel() ** 0.5 / 2).to(own)
        for position, (own, trains) in enumerate(zip(first, trainable, strict=False))
        if trains and own.ndim > 1 and own.numel() and not own.any()
    }


def _is_converted(trained: list[Tensor], evaluated: list[Tensor], is_noisy: bool) -> bool:
    """Whether an output in evaluation mode is the training mode's on another scale or shape."""
    if [tensor.shape for tensor in trained] != [tensor.shape for tensor in evaluated]:
        return True
    before, after = trained[0].detach().float(), evaluated[0].detach().float()
    if is_noisy or is_close(before, after):  # A little noise would also keep the rows' order.
        return False
    if before.ndim > 1 and any(is_close(f(before, 1), after) for f in (F.softmax, F.log_softmax)):
        return True
    return bool((after.gather(0, before.argsort(0)).diff(dim=0) >= 0).all())
