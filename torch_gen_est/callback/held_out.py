"""One run of Lightning's validation loop, over the rows that each fold holds out.

Each batch meets the weights of the fold that never trained on it, so to the user's code all rows
are one validation set. Under DDP, every rank validates the whole set.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from torch_gen_est.base.devices import is_same, to_host
from torch_gen_est.base.errors import UnsupportedSetupError, UsersCode, refusal
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a
from torch_gen_est.engine.engine import Engine
from torch_gen_est.step.attributes import Sink
from torch_gen_est.step.optimizers import averages
from torch_gen_est.step.weights import sample

VALIDATING = UsersCode(
    "running validation_step and its hooks on training rows",
    "make them work on a batch from the training loader, or leave out validate=True",
)


class HeldOutLoader:
    """What a hook finds in ``trainer.val_dataloaders``. Its ``dataset`` has only a length."""

    def __init__(self, read: Callable[[Tensor], Any], batches: list[Tensor]) -> None:
        self._read, self._batches = read, batches
        self.batch_size = max(map(len, batches))
        self.dataset = range(sum(map(len, batches)))

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        return map(self._read, self._batches)


class HeldOutRun:
    """Takes the folds as they stand, and steers one validation over them."""

    def __init__(self, engine: Engine) -> None:
        scorer, folds = engine.scorer, engine.folds
        assert scorer is not None
        assert folds is not None
        self._engine, self._rows, self._runner = engine, scorer.rows, scorer.runner
        with engine.own_work():
            self._batches = folds.held_out_batches()
            self._weights = list(map(scorer.weights.copy_of, folds.deployed(engine.context)))
        # A buffer in which the folds agree has learnt nothing, and may hold a validation's sums.
        first, *others = self._weights
        self._learnt = {
            i
            for i in scorer.weights.moved
            if i < len(self._runner.parameters)
            or not all(is_same(first[i], other[i]) for other in others)
        }
        self._batch: Any = None  # The latest batch from our loader.
        self._refusal: UnsupportedSetupError | None = None
        self._undo = ExitStack()

    @contextmanager
    def steering(self, trainer: Any, on_end: Callable[[], None]) -> Iterator[None]:
        """A context for the Trainer's loop. ``on_end`` precedes the ``on_validation_end`` hooks."""
        self._trainer, runner = trainer, self._runner
        tensors, count = runner.tensors(), len(runner.parameters)
        self._trained = {tensors[i].data_ptr() for i in self._learnt if i < count}
        self._samples = [sample(parameter).clone() for parameter in runner.parameters]
        buffers = {
            i: tensors[i].clone() for i in range(count, len(tensors)) if i not in self._learnt
        }

        def end(hooks: Callable[[], None]) -> None:
            self._watch.remove()
            self._restore(buffers)
            on_end()
            hooks()

        loader = HeldOutLoader(self._read, [ids for _, ids in self._batches])
        with runner.isolated(), self._undo:
            private.set_validation_loader(trainer, loader)
            for intercept in (
                *private.around_transfers(trainer, self._transfer),
                private.around_validation_batch(trainer, self._run_batch),
                private.around_validation_end(trainer, end),
                Intercept(trainer.strategy, "validation_step", self._step),
            ):
                self._undo.callback(intercept.remove)
            self._watch = register_module_forward_pre_hook(self._notice_forward)
            self._undo.callback(lambda: self._watch.remove())
            yield

    def results(self) -> dict[str, float]:
        """Return the numbers that were logged, or raise the refusal that cut the run short."""
        if self._refusal:
            raise self._refusal
        logged = private.validation_results(self._trainer)
        numbers = {name: value for name, value in logged.items() if value.numel() == 1}
        return dict(zip(numbers, map(float, to_host([*numbers.values()])), strict=True))

    def _read(self, ids: Tensor) -> Any:
        with nullcontext() if self._rows.stored else self._engine.own_work():
            return self._rows.batch(ids, evaluate=True)

    def _run_batch(self, run: Callable[..., None], batch: Any, index: int, *args: Any) -> None:
        """Run the step and the hooks of one batch under its fold's weights."""
        own = self._weights[self._batches[index][0]]
        tensors = enumerate(self._runner.tensors())
        values = [own[i] if i in self._learnt else tensor.data for i, tensor in tensors]
        self._batch = batch
        self._watch.remove()
        try:
            if index == 0:
                self._check_weights()
            with self._runner.swapped(values):
                run(batch, index, *args)
                self._runner.keep(values)  # A sum in a buffer may have been replaced.
        except UnsupportedSetupError as error:
            # Training may go on after a refusal, so the loop must end in its usual way, in which
            # callbacks put things back. Only the module has no results to sum up.
            self._refusal = error
            module = self._trainer.lightning_module
            self._undo.callback(Intercept(module, "on_validation_epoch_end", Sink()).remove)
            raise StopIteration from None
        finally:
            self._watch = register_module_forward_pre_hook(self._notice_forward)

    def _transfer(self, transfer: Callable[..., Any], batch: Any, *args: Any, **kwargs: Any) -> Any:
        """Our batches have been through the precision plugin and the transfer hooks already."""
        return batch if batch is self._batch else transfer(batch, *args, **kwargs)

    def _step(self, _: object, *args: Any) -> Any:
        """Run the step without DDP's wrapper, which would then skip a broadcast in training."""
        with VALIDATING, self._trainer.precision_plugin.val_step_context():
            return self._trainer.lightning_module.validation_step(*args)

    def _notice_forward(self, layer: nn.Module, inputs: object) -> None:
        """Outside the batches, the model has weights that trained on all rows."""
        if any(own.data_ptr() in self._trained for own in layer.parameters(recurse=False)):
            self._refusal = self._refusal or refusal(
                "a validation hook runs the model outside the batches, where its weights have "
                "trained on all rows",
                "move that call to validation_step, or to on_validation_end if it logs no value",
            )

    def _check_weights(self) -> None:
        """Refuse if the start of the validation has changed the weights, which no fold repeats."""
        by_callback = any(is_a(one, "WeightAveraging") for one in self._trainer.callbacks)
        if by_callback or any(map(averages, self._runner.optimizers)):
            return  # Each fold has an average of its own.
        if not all(map(is_same, map(sample, self._runner.parameters), self._samples)):
            raise refusal(
                "a hook or eval() puts other weights in the model for the validation",
                "leave the weights as they are, or average them with Lightning's WeightAveraging",
            )

    @torch.no_grad()
    def _restore(self, buffers: dict[int, Tensor]) -> None:
        tensors = self._runner.tensors()
        for position, value in buffers.items():
            if tensors[position].shape == value.shape:  # Otherwise it is a cache that has grown.
                tensors[position].copy_(value)
