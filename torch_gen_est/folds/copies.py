"""This rank's copies of the model, run stacked where that works and one by one where not."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.blame import is_out_of_memory, is_user_error
from torch_gen_est.base.errors import UnsupportedSetupError
from torch_gen_est.base.interrupts import Uninterrupted
from torch_gen_est.base.randomness import reseed
from torch_gen_est.folds.dealer import Share
from torch_gen_est.folds.fold_copy import FoldCopy
from torch_gen_est.folds.stacked.call import UnstackableError
from torch_gen_est.folds.stacked.copies import Piece, Stack, obstacle
from torch_gen_est.folds.stacked.trace import Program
from torch_gen_est.method import Run
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.optimizers import OptimizerAtEntry
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.tape import StepRecord, Update
from torch_gen_est.watch.weights import Blend

_SEEDS_PER_STEP = 1009
_MOST_PENDING = 64


class _Job(NamedTuple):
    """One step of this rank's copies. With a ``program``, it runs none of the user's code."""

    shares: list[list[Share]]
    contexts: list[StepContext]
    update: Update | None
    seed: int
    program: Program | None


class Copies:
    """Rank ``r`` owns folds ``r, r + ranks``... The loop is the reference, and the fall-back.

    Attributes:
        members: By fold. Call :meth:`catch_up` before looking at them.
        torn: Whether a step was cut short, which leaves them at different steps.
    """

    def __init__(self, run: Run, folds: int, opening: OptimizerAtEntry | None) -> None:
        self._run = run
        self.members = {
            fold: FoldCopy(ModelCopy(run.training), opening, fuse=True)
            for fold in range(run.ranks.rank, folds, run.ranks.size)
        }
        self.torn = False
        self._pending = deque[_Job]()
        self._failure: BaseException | None = None
        self._stack: Stack | None = None
        self._obstacle: str | None = None if self.members else "this rank has no copy"
        self._reads_stacked, self._averaged = True, False
        self._last: list[list[Tensor | None]] = []  # Gradients, kept for :meth:`step_again`.
        self._keeps_last = run.training.averaged is not None and not run.training.ends_averaged

    @property
    def path(self) -> str:
        """How the copies run, and why."""
        if self._obstacle:
            return f"one by one, because {self._obstacle}"
        if self._stack and not self._stack.training.traced:
            return "stacked but not traced, because the step keeps changing"
        return "stacked, as one traced computation"

    @property
    def averaging(self) -> bool:
        """Whether :meth:`deployed` swaps in a running average."""
        return self._run.training.ends_averaged and self._averaged

    def blend(self, blends: Sequence[Blend]) -> None:
        self.catch_up()
        own = len(self._run.scratch.tensors())
        self._averaged |= any(blend.target >= own for blend in blends)
        for member in self.members.values():
            member.blend(blends)

    def skip(self, update: Update) -> None:
        """The optimizer was called with no gradients, but perhaps with new settings."""
        self.catch_up()
        if self._stack:
            self._stack.adopt(update)
        for member in self.members.values():
            member.adopt(update)

    def step_again(self, update: Update) -> None:
        """Lightning's pass for an average's batch statistics ends with a step on old gradients."""
        self.catch_up()
        self._unstack()
        with self._run.training.isolated():
            for member, gradients in zip(self.members.values(), self._last, strict=False):
                for parameter, gradient in zip(member.model.parameters, gradients, strict=True):
                    parameter.grad = gradient
                member.update(update, torch.zeros(()), lambda: None)

    def step(self, step: StepRecord, shares: list[list[Share]]) -> None:
        """``shares`` is by fold. Traced steps wait, as they run twice as fast back to back."""
        contexts = [record.context for record in step.batches for _ in record.ids_by_rank]
        own, seed = [shares[fold] for fold in self.members], step.number * _SEEDS_PER_STEP
        program = None
        if self._stack and step.update and self._stack.rows is self._run.rows:
            try:
                program = self._stack.plan(own, contexts[0])
            except (Exception, KeyboardInterrupt) as error:
                self._failure = error
        self._pending.append(_Job(own, contexts, step.update, seed, program))
        if program is None or len(self._pending) >= _MOST_PENDING:
            self.catch_up()

    def catch_up(self) -> None:
        """A ``KeyboardInterrupt`` in the user's step is raised only when all copies are done."""
        interrupt = self._failure if isinstance(self._failure, KeyboardInterrupt) else None
        with Uninterrupted() if self._pending else nullcontext():
            while self._pending:
                job, self.torn = self._pending.popleft(), True
                if isinstance(self._failure, Exception) and not self._pending:
                    self._give_up(self._failure)
                with self._run.rows.sharing():
                    interrupt = self._take(job) or interrupt
                self.torn = False
        self._failure = None
        if interrupt:
            raise interrupt

    def _take(self, job: _Job) -> KeyboardInterrupt | None:
        run, update, interrupt = self._run, job.update, None
        if run.training.manual:
            self._obstacle = obstacle(run, job.contexts[0])
            self._step_manually(job.shares, job.contexts[0], update, job.seed)
            return None
        try:
            losses = self._gradients(job)
        except KeyboardInterrupt as error:  # No weight has moved yet.
            interrupt, losses = error, self._gradients(job)
        if update and losses is not None:
            with run.training.isolated():
                for member, loss, own in zip(
                    self.members.values(), losses, job.shares, strict=True
                ):
                    if loss is None:
                        member.adopt(update)
                        member.clear()
                    else:
                        if self._stack and run.training.edits_gradients:  # It has run no step.
                            member.model.enter(job.contexts[-1])
                            run.training.show_counters(job.contexts[-1])
                        member.update(update, loss, partial(self._sum, member, own, job.contexts))
        return interrupt

    def read(
        self, held_out: dict[int, list[Tensor]], own: list[Tensor], context: StepContext
    ) -> tuple[list[Piece], list[Piece]]:
        """Score each copy on its batches of ids, and the scratch copy on ``own``."""
        run, batches = self._run, [held_out[fold] for fold in self.members]
        reseed(0, run.training.device)  # The same noise at every step keeps the curve smooth.
        if self._stack and self._stack.rows is run.rows and self._reads_stacked:
            try:
                return self._stack.read(batches, own, context)
            except Exception:  # The loop will show whether the step itself is at fault.
                self._reads_stacked = False
                reseed(0, run.training.device)
        models = [member.model for member in self.members.values()]
        pairs = zip(models, batches, strict=True)
        held = [self.read_one(model, ids, context) for model, mine in pairs for ids in mine]
        return held, [self.read_one(run.scratch, ids, context) for ids in own]

    def read_one(self, model: ModelCopy, ids: Tensor, context: StepContext) -> Piece:
        run = self._run
        return ids, *run.scorer.read(model, run.rows.batch(ids, evaluate=True), len(ids), context)

    @contextmanager
    def deployed(self) -> Iterator[None]:
        self.catch_up()
        with ExitStack() as stack:
            for member in self.members.values():
                stack.enter_context(member.deployed())
            yield

    def state_dict(self) -> dict[int, dict[str, Any]]:
        """Each copy's own state, whichever way they run."""
        self.catch_up()
        if self._stack:
            self._stack.hand_back()
        return {fold: member.state_dict() for fold, member in self.members.items()}

    def load_state_dict(self, states: list[dict[str, Any]], same_optimizer: bool) -> None:
        self._averaged = same_optimizer and bool(states[0]["average"])
        for fold, member in self.members.items():
            member.load_state_dict(states[fold], same_optimizer)

    def _gradients(self, job: _Job) -> list[Tensor | None] | None:
        """Each copy's loss, or None for one that must skip. None if the step is already taken."""
        run, members, (shares, contexts, update, seed, _) = self._run, [*self.members.values()], job
        stacked = update and contexts[0].loss_weight and self._try_stack(job)
        if update and stacked and self._stack:
            if self._keeps_last:
                places = range(len(members))
                self._last = [[g if g is None else g[k] for g in stacked[0]] for k in places]
            if self._stack.step(*stacked, update):
                return None
            return [torch.zeros(()) if usable else None for usable in stacked[1]]
        losses = []
        with run.training.isolated():
            for (fold, member), own in zip(self.members.items(), shares, strict=True):
                reseed(seed + fold, run.training.device)
                losses.append(self._sum(member, own, contexts))
        if update and self._keeps_last:
            self._last = [[p.grad for p in member.model.parameters] for member in members]
        scale = contexts[-1].loss_scale
        checks = [m.health(x, scale) for m, x in zip(members, losses, strict=True) if x is not None]
        finite = iter(torch.stack(checks).isfinite().tolist() if checks else ())
        return [loss if loss is not None and next(finite) else None for loss in losses]

    def _try_stack(self, job: _Job) -> tuple[list[Tensor | None], list[bool]] | None:
        run, (shares, contexts, _, seed, program) = self._run, job
        if self._obstacle:
            return None
        try:
            if self._stack is None or (self._stack.rows is not run.rows and not program):
                self._unstack()
                if reason := obstacle(run, contexts[0]):
                    raise UnstackableError(reason)
                self._stack = Stack(run, list(self.members.values()))
            if self._stack.rows.stored:
                return self._stack.gradients(shares, contexts, seed, program)
            with run.training.isolated():
                reseed(seed, run.training.device)
                return self._stack.gradients(shares, contexts, seed, program)
        except Exception as error:
            self._give_up(error)
            return None

    def _give_up(self, error: Exception) -> None:
        self._unstack()
        self._obstacle = _reason(error)

    def _unstack(self) -> None:
        if self._stack:
            self._stack.hand_back()
        self._stack = None

    def _sum(
        self, member: FoldCopy, shares: list[Share], contexts: list[StepContext]
    ) -> Tensor | None:
        member.clear()
        losses = [
            member.accumulate(self._run.rows.batch(as_ids(ids)), context, weight)
            for (ids, weight), context in zip(shares, contexts, strict=True)
            if ids
        ]
        found = [loss for loss in losses if loss is not None]
        return sum(found[1:], found[0]) if found else None

    def _step_manually(
        self, shares: Sequence[list[Share]], context: StepContext, update: Update | None, seed: int
    ) -> None:
        run = self._run
        with run.training.isolated():
            for (fold, member), [(ids, _)] in zip(self.members.items(), shares, strict=True):
                reseed(seed + fold, run.training.device)
                if ids:
                    member.train_manually(run.rows.batch(as_ids(ids)), context, update)
                elif update:
                    member.adopt(update)


def _reason(error: Exception) -> str:
    if isinstance(error, UnstackableError):
        return str(error)
    if isinstance(error, UnsupportedSetupError):
        return error.causes[0].problem
    if is_out_of_memory(error):
        return "stacking them ran out of memory"
    said = str(error).split(". ")[0].splitlines()[0][:120] if str(error) else type(error).__name__
    what = "the step does not run under torch.vmap" if is_user_error(error) else "stacking failed"
    return f"{what} ({said})"
