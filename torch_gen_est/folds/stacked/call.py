"""The user's step, run once over the stacked weights of several copies."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.func import functional_call, vmap
from torchmetrics import Metric

from torch_gen_est.base import limits
from torch_gen_est.base.nest import map_tensors
from torch_gen_est.base.randomness import RandomState, TorchState, reseed, reseed_torch
from torch_gen_est.folds.stacked.fidelity import PaddingFix, agree
from torch_gen_est.folds.stacked.signature import Signature
from torch_gen_est.folds.stacked.trace import Program, Trace
from torch_gen_est.method import Run
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.evaluation import without_dropout
from torch_gen_est.replica.inert import Sink, StandIn
from torch_gen_est.rows.protocol import as_ids

# Runs the scratch copy on a batch of so many rows.
Function = Callable[[Any, int, StepContext], Sequence[Tensor]]
_EVERY = 128  # Calls between signatures, at most.


class UnstackableError(Exception):
    """Says why."""


class StackedCall:
    """Maps a function over copies with ``vmap``, and replays a trace of that while it is true.

    Args:
        gradients: Also differentiate the function's first result in the trainable parameters.

    Attributes:
        traced: False once the step has changed too often to be worth tracing.
    """

    def __init__(self, run: Run, function: Function, gradients: bool) -> None:
        self._run, self._function, self._gradients = run, function, gradients
        self.traced = True
        self.context: Any = None
        self._module = _Caller(run.scratch.module)
        places = {id(tensor): place for place, tensor in enumerate(run.scratch.tensors())}
        self._count = len(places)
        # Each layer once: torch fails to restore one that it meets under two names.
        self._places = {
            name: places[id(tensor)]
            for prefix, layer in self._module.named_modules()
            for named in (layer.named_parameters, layer.named_buffers)
            for name, tensor in named(prefix, recurse=False, remove_duplicate=False)
            if id(tensor) in places
        }
        self._metrics = [vars(m) for m in run.scratch.modules if isinstance(m, Metric)]
        self._programs: dict[Hashable, Program] = {}
        self._signature: Signature | None = None
        self._few: list[Tensor] = []
        self._state: tuple[Any, ...] = ()
        self._steady: bool | None = None
        self._by_epoch = self._surprised = False
        self._calls = self._changes = 0
        self._checked = not gradients

    def refresh(self, context: StepContext) -> None:
        """Drop the traces if the step would now do anything else. Call it for each new context.

        That takes a signature. None is needed if the step reads only what we see being set.
        """
        run, self.context = self._run, context
        self._calls += 1
        quiet = bool(self._steady) and self._state == self._state_of(context)
        if not self.traced or (quiet and self._calls & (self._calls - 1) and self._calls % _EVERY):
            return
        signature, draws = self._sign()
        self._by_epoch = "current_epoch" in StandIn.reads and bool(context.counters)
        before, self._signature, state = self._signature, signature, self._state_of(context)
        if before and (before.calls != signature.calls or self._state[0] != context.trainable):
            self._programs.clear()
            self._changes, self._checked = self._changes + 1, not self._gradients
            self._surprised |= quiet
            self.traced = (
                self._changes <= limits.FREE_TRACE_CHANGES + self._calls / limits.CALLS_PER_TRACE
            )
        unseen = draws or run.training.reads_index or StandIn.reads - {"current_epoch"}
        self._steady, self._state = not (unseen or self._surprised), state

    def program(self, count: int, rows: int, shared: bool = False) -> Program | None:
        """The trace for so many copies and rows, if there is one."""
        return self._programs.get((count, rows, shared))

    def replay(self, program: Program, inputs: list[Tensor], seed: int) -> list[Any]:
        if not program.random:
            return program.run(inputs)
        with TorchState(self._run.training.device):
            reseed_torch(seed, self._run.training.device)
            return program.run(inputs)

    def _state_of(self, context: StepContext) -> tuple[Any, ...]:
        return (
            context.trainable,
            context.version,
            self._by_epoch and context.counters["current_epoch"],
        )

    def _sign(self) -> tuple[Signature, bool]:
        """Also whether the step drew from a generator other than torch's global one."""
        run = self._run
        with run.training.isolated(), torch.no_grad():
            if not self._few:
                ids = as_ids([run.rows.filled([0] * min(2, run.rows.largest_batch))])
                self._few = [field[0] for field in run.rows.stacked(ids)]
            fields = [field.clone() for field in self._few]
            signature = Signature([*fields, *run.scratch.tensors()])
            run.scratch.enter(self.context)
            state = self._steady is not False and RandomState(
                run.training.device, run.training.generators
            )
            StandIn.reads.clear()
            with self._without_metrics(), signature:
                self._apply(fields)
            return signature, not state or state.others_have_moved()

    def __call__(self, tensors: Sequence[Tensor], fields: list[Tensor], seed: int) -> list[Any]:
        """The function's results, and then each parameter's gradient or None, all stacked."""
        inputs, key = [*tensors, *fields], (*fields[0].shape[:2], not tensors[0].stride(0))
        if (program := self._programs.get(key)) is None:
            buffers = tensors[len(self._run.scratch.parameters) :] if self._gradients else []
            kept = [buffer.clone() for buffer in buffers]
            with self._run.training.isolated():
                results = self._record(key, inputs, seed)
            if (program := self._programs.get(key)) is None:
                return [
                    p if p is None else p.clone(memory_format=torch.contiguous_format)
                    for p in results
                ]
            del results  # The trace rounds otherwise, and a resumed run records at other steps.
            for buffer, before in zip(buffers, kept, strict=True):
                buffer.copy_(before)
        return self.replay(program, inputs, seed)

    def _record(self, key: Hashable, inputs: list[Tensor], seed: int) -> list[Any]:
        if not self._checked:
            self._check(inputs, seed)
        self._run.scratch.enter(self.context)
        trace = Trace(inputs)
        with trace if self.traced else nullcontext():
            results, custom = self._evaluate(inputs, seed, "different")
        self.traced &= trace.sound and not custom and len(self._programs) < limits.MOST_TRACES
        if self.traced:
            self._programs[key] = trace.compile(results)
        else:
            self._programs.clear()
        return results

    def _check(self, inputs: list[Tensor], seed: int) -> None:
        """Compare the last of two copies with its own run. A step may even notice ``vmap``."""
        device = self._run.training.device
        with without_dropout():
            together = self._evaluate([tensor[-2:].clone() for tensor in inputs], seed, "same")[0]
            reseed(seed, device)
            state = TorchState(device)
            alone = self._evaluate([tensor[-1].clone() for tensor in inputs], seed, None)[0]
        comparable = device.type == "cpu" or not state.has_moved()  # A GPU draws by shape.
        if comparable and not agree([p if p is None else p[-1] for p in together], alone):
            raise UnstackableError(
                "under torch.vmap the step would not give quite the same numbers"
            )
        self._checked = len(inputs[0]) > 1

    def _evaluate(self, inputs: list[Tensor], seed: int, randomness: Any) -> tuple[list[Any], bool]:
        """With no ``randomness``, for one copy. Also says if any backward function is custom."""
        count, trainable = self._count, self.context.trainable if self._gradients else []
        self._run.scratch.enter(self.context)
        reseed(seed, self._run.training.device)
        function = vmap(self._one, randomness=randomness) if randomness else self._one
        with (
            self._without_state(),
            self._without_metrics(),
            torch.set_grad_enabled(self._gradients),
        ):
            leaves = [
                t.detach().requires_grad_() if on else t
                for t, on in zip(inputs, trainable, strict=False)
            ]
            mapped = [*leaves, *inputs[len(leaves) :]]
            with PaddingFix() if randomness else nullcontext():
                results: list[Any] = function(mapped[:count], mapped[count:])
            first = results[0]
            if self._gradients:
                ones = torch.ones(first.shape, dtype=first.dtype, device=first.device)
                wanted = [leaf for leaf in leaves if leaf.requires_grad]
                found = iter(torch.autograd.grad(first, wanted, ones, allow_unused=True))
                results += [next(found) if on else None for on in trainable]
        return [p if p is None else p.detach() for p in results], _has_custom_backward(first)

    def _one(self, tensors: list[Tensor], fields: list[Tensor]) -> list[Tensor]:
        def call() -> list[Tensor]:
            results = self._apply(fields)
            if not all(
                a is b for a, b in zip(self._run.scratch.module.buffers(), buffers, strict=False)
            ):
                raise UnstackableError("the step replaces a buffer")
            return results

        buffers = tensors[len(self._run.scratch.parameters) :]
        named = {name: tensors[place] for name, place in self._places.items()}
        return functional_call(self._module, named, (call,), tie_weights=False)

    def _apply(self, fields: list[Tensor]) -> list[Tensor]:
        layout = self._run.rows.layout
        assert layout is not None
        return list(
            self._function(layout.join(fields, _Unreadable()), len(fields[0]), self.context)
        )

    @contextmanager
    def _without_metrics(self) -> Iterator[None]:
        """They only feed the log, and their checks of the data would defeat ``vmap``."""
        for own in self._metrics:
            own["forward"] = Sink()
            own["update"], own["compute"], own["kept"] = (
                Sink(),
                Sink(),
                (own["update"], own["compute"]),
            )
        try:
            yield
        finally:
            for own in self._metrics:
                del own["forward"]
                own["update"], own["compute"] = own.pop("kept")

    @contextmanager
    def _without_state(self) -> Iterator[None]:
        """What the step stores in attributes is put back, as it would belong to all copies."""
        attributes = [(own, dict(own)) for own in map(vars, self._run.scratch.modules)]
        stored: list[Tensor] = []
        try:
            yield
        finally:
            for own, before in attributes:
                new = [v for name, v in own.items() if v is not before.get(name)]
                map_tensors(stored.append, new)
                own.clear()
                own.update(before)
        if any(tensor.numel() > 1 for tensor in stored):
            raise UnstackableError("the step keeps tensors in the module's attributes")


class _Caller(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


class _Unreadable:
    """Stands for a row's name or other object, which differs between the copies."""

    def _refuse(self, *_: object) -> NoReturn:
        raise UnstackableError("the step reads a part of the batch that is not a tensor")

    __eq__ = __hash__ = __bool__ = __str__ = __format__ = __getattr__ = _refuse


def _has_custom_backward(result: Tensor) -> bool:
    """Such a function may keep a scheduled number for its backward pass, unseen by a signature."""
    nodes, seen = [result.grad_fn], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            if isinstance(node, BackwardCFunction):
                return True
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return False
