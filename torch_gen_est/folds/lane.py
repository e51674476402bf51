"""One copy of the model in training. It is only tensors and optimizers, and borrows the model."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam, AdamW, Optimizer

from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import is_equal
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.optimizers import (
    OPTIMIZER,
    GroupSettings,
    averages,
    clone_optimizer,
    is_torchs,
    parameters_of,
    settings_of,
)
from torch_gen_est.step.record import Hook, Step
from torch_gen_est.step.runner import Runner, loss_of
from torch_gen_est.step.weights import Weights

KERNEL_OPTIONS = ("fused", "foreach")


class Lane:
    """Repeats the user's steps and hooks on weights of its own, by running the user's code.

    Its optimizers hold the user's own parameters, and so must step only while those are lent.

    Args:
        exact: Use the very kernels that the user's optimizers use, and not faster ones.
        adapt: Turns the options of the user's optimizer into this lane's.

    Attributes:
        gradients: What each trained parameter has accumulated, by position.
        stepped_on: The gradients of the last update, by position.
        own_settings: The entries of a parameter group that the optimizer itself writes to.
        loss_scale: The factor of the user's gradient scaler, in the step that is being taken.
    """

    def __init__(
        self,
        runner: Runner,
        weights: Weights,
        ranks: Ranks,
        exact: bool,
        adapt: Callable[[GroupSettings], GroupSettings],
    ) -> None:
        self.adapt = adapt
        self._runner, self._weights, self._ranks, self._exact = runner, weights, ranks, exact
        self.values: Values = list(weights.first)
        self.gradients: dict[int, Tensor] = {}
        self.stepped_on: dict[int, Tensor] = {}
        self.own_settings: set[str] = set()
        self.loss_scale: float | None = None
        self.optimizers: list[Optimizer] = []
        self._originals: list[Optimizer] = []
        self.copy_optimizers(keep_state=False)

    def copy_optimizers(self, keep_state: bool) -> None:
        """Copy the user's optimizers. With ``keep_state``, each keeps what it had learnt."""
        runner, earlier = self._runner, dict(zip(self._originals, self.optimizers, strict=True))
        self._originals, self.optimizers = list(runner.optimizers), []
        for original in self._originals:
            memo = {id(part): part for part in (*runner.layers, *runner.parameters)}
            clone = clone_optimizer(original, memo)
            if keep_state and original in earlier:
                for parameter in earlier[original].state.keys() & clone.state.keys():
                    clone.state[parameter] = earlier[original].state[parameter]
            if not self._exact:
                use_fused_kernel(clone, runner)
            self.optimizers.append(clone)

    def take(self, step: Step, batch: Any) -> None:
        """Take one of the user's steps, on this batch."""
        runner, self.loss_scale = self._runner, step.loss_scale
        with self._lent(step.context):
            for optimizer, settings in zip(self.optimizers, step.settings, strict=True):
                if averages(optimizer):
                    optimizer.train()  # type: ignore[attr-defined]
                adopt_settings(
                    optimizer, self.adapt(settings), {*self.own_settings, *KERNEL_OPTIONS}
                )
            if runner.manual:
                runner.step(batch)
                return
            [optimizer] = self.optimizers

            @torch.enable_grad()
            def closure() -> Any:
                loss = loss_of(runner.step(batch))
                if step.opens:
                    runner.zero_grad(optimizer)
                if loss is not None and step.backward:
                    self.backward(loss if step.divisor == 1 else loss / step.divisor)
                if step.closes:
                    self.prepare_update(optimizer)
                return loss

            if step.closes:
                self.update(optimizer, lambda: runner.update(optimizer, closure))
            else:
                closure()

    def repeat(self, hook: Hook, last_batch: Callable[[], Any]) -> None:
        """Run a hook that changes the weights."""
        with self._lent(hook.context):
            hook.call(last_batch)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Add a loss's gradients, and average them over the ranks as DDP does."""
        if not loss.requires_grad:  # It depends only on weights that have not begun to move.
            return
        self._runner.backward(loss * self.loss_scale if self.loss_scale else loss, *args, **kwargs)
        self._ranks.average([p.grad for p in self._runner.parameters if p.grad is not None])

    def prepare_update(self, optimizer: Optimizer) -> None:
        """Unscale and clip an optimizer's gradients, or drop them if they are not finite.

        This lane's rows may give 0/0 or overflow where the user's do not.
        """
        trained = [p for p in parameters_of([optimizer]) if p.grad is not None]
        gradients = [p.grad for p in trained if p.grad is not None and not p.grad.is_sparse]
        if self.loss_scale:
            gradients = [gradient.div_(self.loss_scale) for gradient in gradients]
        else:  # What goes wrong in the loss reaches every gradient, so the smallest shows it.
            gradients = sorted(gradients, key=Tensor.numel)[:1]
        if gradients and not torch.stack([g.sum() for g in gradients]).sum().isfinite():
            optimizer.zero_grad()
            return
        self._runner.edit_gradients(optimizer)
        if self._exact:
            self.stepped_on.update(self._read_gradients())

    def update(self, optimizer: Optimizer, step: Callable[[], Any]) -> Any:
        """Call ``step``, and note the settings in which the optimizer keeps state of its own."""
        before = [] if is_torchs(optimizer) else settings_of(optimizer)
        with OPTIMIZER:
            result = step()
        for old, new in zip(before, optimizer.param_groups, strict=False):
            changed = (n for n in new if n != "params" and not is_equal(old.get(n), new[n]))
            self.own_settings.update(changed)
        return result

    def deployed(self, context: Context) -> Values:
        """Return the values that the user would end up with: a running average, if there is one."""
        averaging: list[Any] = list(filter(averages, self.optimizers))
        if not averaging:
            return self._weights.deployed(self.values)
        values = self._weights.copy_of(self.values)
        with self._runner.lend(values, context, frozen=self._weights.frozen), OPTIMIZER:
            for optimizer in averaging:
                clone = clone_optimizer(optimizer, {id(p): p for p in self._runner.parameters})
                clone.eval()  # type: ignore[attr-defined]
        return values

    def state_dict(self) -> dict[str, Any]:
        weights = {self._runner.names[p]: self.values[p].clone() for p in self._weights.moved}
        optimizers = [copy.deepcopy(optimizer.state_dict()) for optimizer in self.optimizers]
        return {"weights": weights, "optimizers": optimizers, "own_settings": [*self.own_settings]}

    def load_optimizers(self, state: dict[str, Any]) -> None:
        """Load saved states into optimizers that have just been copied from the user's."""
        self.own_settings = set(state["own_settings"])
        for optimizer, saved in zip(self.optimizers, state["optimizers"] or (), strict=False):
            saved, is_new = copy.deepcopy(saved), not optimizer.state
            # The choice of kernel stays ours, as the run may have begun on another device.
            for old, group in zip(
                saved.get("param_groups", ()), optimizer.param_groups, strict=False
            ):
                old.update({name: group[name] for name in KERNEL_OPTIONS if name in group})
            optimizer.load_state_dict(saved)
            if is_new:  # A hook has replaced or cleared the user's since the checkpoint.
                optimizer.state.clear()

    @contextmanager
    def _lent(self, context: Context) -> Iterator[None]:
        """Lend this lane's weights, gradients and optimizers, with the random state of then."""
        runner = self._runner
        runner.learner = self
        try:
            with runner.lend(self.values, context, frozen=self._weights.frozen):
                for position, gradient in self.gradients.items():
                    runner.parameters[position].grad = gradient
                context.random.restore()
                yield
                self.gradients = self._read_gradients()
        finally:
            runner.learner = None

    def _read_gradients(self) -> dict[int, Tensor]:
        return {i: p.grad for i, p in enumerate(self._runner.parameters) if p.grad is not None}


def adopt_settings(optimizer: Optimizer, settings: GroupSettings, skipped: Any) -> None:
    """Write the user's learning rate and other options into an optimizer's groups."""
    for group, entries in zip(optimizer.param_groups, settings, strict=True):
        for name, value in entries.items():
            if name not in skipped:
                group[name] = value.clone() if isinstance(value, Tensor) else value


def use_fused_kernel(optimizer: Optimizer, runner: Runner) -> None:
    """Switch Adam to its fused kernel, which does the same arithmetic several times faster."""
    parameters: Sequence[Tensor] = runner.parameters
    if (
        type(optimizer) in (Adam, AdamW)
        and runner.device.type in ("cpu", "cuda")
        and all(p.dtype in (torch.float32, torch.float64) for p in parameters)
        and not any(getattr(layer, "sparse", False) is True for layer in runner.layers)
    ):
        for group in optimizer.param_groups:
            group.update(fused=True, foreach=False)
        for state in filter(None, optimizer.state.values()):
            state["step"] = state["step"].to(runner.device)
