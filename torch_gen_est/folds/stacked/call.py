"""One function of the step, mapped over the lanes: from a trace where there is one."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.randomness import RandomState, TorchState, reseed, reseed_torch
from torch_gen_est.replica.evaluation import without_dropout
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.tape import StepContext
from torch_gen_est.tracing.fidelity import agree
from torch_gen_est.tracing.functional import Functional, UnstackableError
from torch_gen_est.tracing.program import Program
from torch_gen_est.tracing.trace import UntraceableError


class StackedCall:
    """Runs a :class:`Functional` under ``vmap``, and keeps a trace for each shape of its inputs.

    It does not know when a trace goes stale. The caller finds that out by value, and then calls
    :meth:`forget`.

    Attributes:
        programs: The traces, by :func:`key_of`.
        obstacle: Why nothing is traced any more, once that is so.
    """

    def __init__(self, functional: Functional, runner: StepRunner) -> None:
        self.programs: dict[Hashable, Program] = {}
        self.obstacle: str | None = None
        self._functional, self._runner = functional, runner

    def forget(self, obstacle: str | None = None) -> None:
        """Drop the traces. With an ``obstacle``, record no others."""
        self.programs.clear()
        self.obstacle = self.obstacle or obstacle

    def __call__(
        self,
        tensors: Sequence[Tensor],
        fields: list[Tensor],
        context: StepContext,
        seed: int,
        traced: bool = True,
    ) -> list[Any]:
        """The function's results, and then each parameter's gradient or None, all stacked."""
        inputs, key = [*tensors, *fields], key_of(tensors, fields)
        if traced and key not in self.programs and not self.obstacle:
            self._record(key, inputs, context)
        if traced and key in self.programs:
            return self.replay(self.programs[key], inputs, seed)
        with self._runner.isolated():
            reseed(seed, self._runner.device)
            state = RandomState(self._runner.device, self._runner.generators)
            results = self._functional.evaluate(inputs, context, "different")
            # Only torch's generators give each lane a draw of its own. With a shared draw, a rare
            # branch would hit all copies at once, and the estimate would spike.
            if state.others_have_moved():
                raise UnstackableError("the step draws from a generator other than torch's own")
        contiguous = torch.contiguous_format
        return [r if r is None else r.clone(memory_format=contiguous) for r in results]

    def replay(self, program: Program, inputs: list[Tensor], seed: int) -> list[Any]:
        """Run a trace on the stacked tensors followed by the stacked fields."""
        if not program.random:
            return program.run(inputs)
        with TorchState(self._runner.device):
            reseed_torch(seed, self._runner.device)
            return program.run(inputs)

    def check_vmap(self, inputs: list[Tensor], context: StepContext) -> None:
        """Compare the last of two lanes with a run of its own, as a step may notice ``vmap``.

        Both runs get the same random draws, so this also checks a step that is random.
        """
        functional, device = self._functional, self._runner.device

        def last(lanes: slice | int) -> list[Tensor]:
            shared = functional.shared
            return [t[lanes] if i in shared else t[lanes].clone() for i, t in enumerate(inputs)]

        # The seeds below must not reach the augmentation of rows that are yet to be read.
        with (
            self._runner.isolated(),
            RandomState(device, self._runner.generators),
            without_dropout(),
        ):
            reseed(0, device, self._runner.generators)
            two_lanes = last(slice(-2, None))
            together = functional.evaluate(two_lanes, context, "same")
            reseed(0, device, self._runner.generators)
            alone = functional.evaluate(last(-1), context)
        if not agree([r if r is None else r[-1] for r in together], alone):
            raise UnstackableError(
                "under torch.vmap the step would not give quite the same numbers"
            )

    def _record(self, key: Hashable, inputs: list[Tensor], context: StepContext) -> None:
        try:
            if len(self.programs) >= limits.MOST_TRACES:
                raise UntraceableError("its batches come in too many sizes")
            self.programs[key] = self._functional.record(inputs, context, "different")
        except UntraceableError as error:
            self.forget(str(error))


def key_of(tensors: Sequence[Tensor], fields: Sequence[Tensor]) -> tuple[int, int, bool]:
    """What a trace is specific to: the lanes, each one's rows, and whether they share weights."""
    lanes, size = fields[0].shape[:2]
    return lanes, size, all(tensor.stride(0) == 0 for tensor in tensors)
