"""Finding the frozen parameters, and noticing when one of them can be shared no longer."""

from collections.abc import Collection

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gen_est.base.errors import warn
from torch_gen_est.base.private import edits
from torch_gen_est.replica.frozen import interchangeable
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.watch.samples import fingerprint


class FrozenWatch:
    """Keeps ``runner.frozen`` to the parameters that do not train and equal the user's.

    The user's step runs before the copies repeat it. So a step that begins to write to a frozen
    weight shows that on the user's model, in time for each copy to get its own.
    """

    def __init__(self, model: nn.Module, optimizer: Optimizer, runner: StepRunner) -> None:
        self._model, self._optimizer, self._runner = model, optimizer, runner
        self._parameters, self._frozen = list(model.parameters()), runner.frozen
        self._edits: dict[int, int] = {}  # Of the user's tensors, when they were last compared.
        self._checksums: dict[int, Tensor] = {}  # Of ours, when they were made.
        # These are the positions of parameters that could train, but have had no gradient yet.
        self._cut_off: set[int] = set()

    def untrained(self) -> set[int]:
        """The positions of the parameters whose gradients nothing can use."""
        runner = self._runner
        used = {id(p) for group in self._optimizer.param_groups for p in group["params"]}
        # A hook or a manual step may read a gradient that the optimizer does not.
        reads_all = runner.edits_gradients or runner.manual or runner.backward_hook
        self._cut_off = {index for index in self._cut_off if self._parameters[index].grad is None}
        return self._cut_off | {
            index
            for index, parameter in enumerate(self._parameters)
            if not (parameter.requires_grad and (reads_all or id(parameter) in used))
        }

    def share(self) -> None:
        """Make the one copy of each frozen parameter. Call it before the model is copied."""
        positions = {id(parameter): index for index, parameter in enumerate(self._parameters)}
        named = self._model.named_parameters(remove_duplicate=False)
        self._frozen.names = {name: positions[id(parameter)] for name, parameter in named}
        self._keep(self.untrained())

    def share_cut_off(self, positions: Collection[int]) -> None:
        """Count these parameters as frozen too, until the user's step gives them a gradient."""
        if self._frozen.names:  # It is empty if ``share`` was skipped, as under weight averaging.
            self._cut_off = set(positions) - self.untrained()
            self._keep(self._cut_off)

    def _keep(self, positions: Collection[int]) -> None:
        frozen = self._frozen
        for index in sorted(positions):
            parameter = self._parameters[index]
            is_plain = type(parameter) is nn.Parameter and parameter.layout == torch.strided
            # A single number saves nothing, and is often a setting that a schedule changes.
            if is_plain and parameter.numel() > 1:
                frozen.tensors[index] = parameter.detach().clone()
                self._edits[index] = edits(parameter)
                self._checksums[index] = _checksum(frozen.tensors[index])

    def check(self, every_entry: bool = False) -> None:
        """Thaw the parameters that have begun to train, or that anyone has changed.

        Args:
            every_entry: Whether to compare all entries, even if a sample of them shows no change.
        """
        frozen = self._frozen
        if not frozen.tensors:
            return
        thawed = frozen.tensors.keys() - self.untrained()
        for index in frozen.tensors if every_entry else self._suspects():
            ours, theirs = frozen.tensors[index], self._parameters[index].detach()
            self._edits[index] = edits(theirs)
            if not interchangeable(ours, theirs):
                self._undo_writes_of_copies(index)
                thawed.add(index)
        frozen.thaw(thawed)

    def _suspects(self) -> Collection[int]:
        """The positions that may have changed. A write through ``.data`` is not counted."""
        shared = self._frozen.tensors
        theirs = fingerprint(self._parameters[index] for index in shared)
        if not interchangeable(fingerprint(shared.values()), theirs):
            return shared
        return [index for index in shared if edits(self._parameters[index]) != self._edits[index]]

    def _undo_writes_of_copies(self, index: int) -> None:
        """Restore a shared tensor from the user's, if a step on a copy was first to write to it."""
        ours, theirs = self._frozen.tensors[index], self._parameters[index].detach()
        if _checksum(ours).equal(self._checksums[index]):
            return
        if not _checksum(theirs).equal(self._checksums[index]):
            name = next(name for name, place in self._frozen.names.items() if place == index)
            warn(
                f"The step has written to the frozen weight {name} while the copies shared it, so "
                "the estimate may be too low, and restore_best will not put its earlier values "
                "back. Keep it in a buffer, or write to it under torch.no_grad() without .data."
            )
        ours.copy_(theirs)


def _checksum(tensor: Tensor) -> Tensor:
    """The sum of the tensor's bytes, read as integers, so that no rounding hides a change."""
    raw = tensor.reshape(-1).view(torch.uint8)
    fits = len(raw) % 4 == 0 and raw.storage_offset() % 4 == 0
    return (raw.view(torch.int32) if fits else raw).sum(dtype=torch.int32)
