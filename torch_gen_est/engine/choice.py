"""Which method runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import START_OVER, Cause, UnsupportedSetupError, refusal
from torch_gen_est.engine.options import Options
from torch_gen_est.folds import method as folds
from torch_gen_est.folds.stacked.joint import ELEMENTWISE
from torch_gen_est.method import Method, Run
from torch_gen_est.onsager import method as onsager
from torch_gen_est.onsager import sizes
from torch_gen_est.onsager.assumptions import cause
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.optimizers import OptimizerWatch
from torch_gen_est.replica.step import TrainingStep


class Methods:
    """The named method; for ``"auto"``, both until an epoch has shown whether Onsager fits.

    Folds cannot join a run late, so they run from the start and are dropped if not needed.

    Attributes:
        reason: Why that method runs, once this is settled.
    """

    def __init__(
        self,
        run: Run,
        experiment: Experiment,
        options: Options,
        watch: OptimizerWatch,
        late: bool,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self._run, self._continues = run, saved is not None
        self._methods: dict[str, Method] = {}
        auto = options.method == "auto"
        self.reason: str | None = (saved and saved["reason"]) or (None if auto else "as asked")
        names = list(
            saved["estimators"] if saved else ["folds", "onsager"] if auto else [options.method]
        )
        if "folds" in names:
            self._methods["folds"] = folds.Folds(run, options.folds, options.target, watch)
        elif options.validate or run.scorer.objective is None:
            need = "validate=True" if options.validate else "this loss"
            raise refusal(f"{need} needs folds, which cannot join a run late", START_OVER)
        if names == ["folds"]:
            return
        optional, kind = len(names) > 1, type(run.training.optimizer)
        reasons = {
            "ensemble= needs a copy of the model for each fold": options.ensemble,
            "validate=True needs a copy of the model for each fold": options.validate,
            "groups= holds related rows out together": options.groups is not None,
            "the step is followed as a black box": run.scorer.objective is None,
            "gradients may be clipped": run.training.clips,
            "the module optimizes manually": run.training.manual,
            "the weights are averaged": _keeps_an_average(run.training),
            "lazy layers had no weights at the first step": late,
            f"the optimizer ({kind.__name__}) is not SGD": kind in ELEMENTWISE - {torch.optim.SGD},
        }
        if optional and (reason := next((text for text, holds in reasons.items() if holds), None)):
            self._keep("folds", reason)
            return
        sizing = options.blocks, options.tracked_rows
        with self._trying(names[-1]), checked_on_cpu(run.training.device):
            self._methods[names[-1]] = onsager.Onsager(
                run, experiment, "paper" in names, optional, *sizing
            )

    @property
    def name(self) -> str:
        return next(iter(self._methods))

    @property
    def active(self) -> Method:
        return self._methods[self.name]

    @property
    def folds(self) -> folds.Folds | None:
        return self.active if isinstance(self.active, folds.Folds) else None

    def each(self, call: Callable[[Method], object], isolated: bool = True) -> None:
        """Folds keep their own draws apart, and most of their steps make none."""
        for name, method in list(self._methods.items()):
            if name == "folds":
                call(method)
                continue
            with self._trying(name), self._run.training.isolated() if isolated else nullcontext():
                call(method)

    def end_epoch(self, context: StepContext) -> None:
        self.each(lambda method: method.end_epoch(context))
        if len(self._methods) > 1:
            self._keep("onsager", "this is SGD on an MLP, with features inside the method's regime")

    def prefer_folds(self, reason: str) -> bool:
        """Fall back on folds, if they are running."""
        if len(self._methods) > 1:
            self._keep("folds", reason)
        return self.name == "folds"

    def state_dict(self) -> dict[str, Any]:
        states = {name: method.state_dict() for name, method in self._methods.items()}
        return {"reason": self.reason, "estimators": states}

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        for name, method in self._methods.items():
            method.load_state_dict(state["estimators"][name], context, same_optimizer)

    @contextmanager
    def _trying(self, name: str) -> Iterator[None]:
        """The Onsager methods run the step in ways that it need not bear."""
        try:
            yield
        except UnsupportedSetupError as error:
            self._give_up(name, error)
        except Exception as error:
            if not is_user_error(error) or self._run.ranks.size > 1:
                raise
            problem = f"the step cannot be run in pieces ({type(error).__name__}: {error})"
            self._give_up(name, UnsupportedSetupError([cause(problem)]))

    def _give_up(self, name: str, error: UnsupportedSetupError) -> None:
        if "folds" in self._methods:
            self._keep("folds", "; ".join(cause.problem for cause in error.causes))
            return
        causes = error.causes
        if self._continues:  # Folds cannot join late.
            causes = [Cause(problem, f"{START_OVER}, and {remedy}") for problem, remedy in causes]
        raise type(error)(causes, f'method="{name}" cannot follow this run') from None

    def _keep(self, name: str, reason: str) -> None:
        self._methods = {name: self._methods[name]}
        self._run.budget.release(sizes.MEMORY if name == "folds" else folds.MEMORY)
        self.reason = reason


def _keeps_an_average(training: TrainingStep) -> bool:
    """A module's own average starts as a second copy of a weight matrix."""
    matrices = [p for p in training.parameters if p.ndim > 1 and p.numel() > 1]
    twins = (torch.equal(matrices[0], other) for other in matrices[1:])
    return training.averaged is not None or any(twins)
