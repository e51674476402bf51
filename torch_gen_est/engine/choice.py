"""Which estimator runs."""

from collections.abc import Callable
from typing import Any

from torch_gen_est.base.errors import Cause, UnsupportedSetupError
from torch_gen_est.engine.checkpoint import START_OVER
from torch_gen_est.engine.options import Options
from torch_gen_est.methods.folds import method as folds
from torch_gen_est.methods.onsager import method as onsager
from torch_gen_est.methods.onsager import sizes
from torch_gen_est.methods.protocol import Estimator, Run
from torch_gen_est.rows.groups import Groups
from torch_gen_est.scoring.experiment import Experiment
from torch_gen_est.training.step import StepContext


class Methods:
    """The named method; for ``"auto"``, both until an epoch has shown whether Onsager fits.

    Folds cannot join a run late, so they run from the start and are dropped if not needed.

    Attributes:
        reason: Why ``"auto"`` chose as it did, once it has.
    """

    def __init__(
        self,
        run: Run,
        experiment: Experiment,
        options: Options,
        groups: Groups | None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self._run, self._continues = run, saved is not None
        self._estimators: dict[str, Estimator] = {}
        self.reason: str | None = saved["reason"] if saved else None
        names: list[str] = ["folds", "onsager"] if options.method == "auto" else [options.method]
        names = list(saved["estimators"]) if saved else names
        if "folds" in names:
            self._estimators["folds"] = folds.Folds(run, options.folds, groups)
        if names == ["folds"]:
            return
        optional = len(names) > 1
        if optional and groups is not None:
            self._keep("folds", "groups= holds related rows out together")
        elif optional and run.training.clips:
            self._keep("folds", "gradients may be clipped")
        else:
            try:
                self._estimators[names[-1]] = onsager.Onsager(
                    run,
                    experiment,
                    "paper" in names,
                    optional,
                    options.blocks,
                    options.tracked_rows,
                )
            except UnsupportedSetupError as error:
                self._give_up(names[-1], error)

    @property
    def name(self) -> str:
        return next(iter(self._estimators))

    @property
    def active(self) -> Estimator:
        return self._estimators[self.name]

    def each(self, call: Callable[[Estimator], None]) -> None:
        for name, estimator in list(self._estimators.items()):
            try:
                call(estimator)
            except UnsupportedSetupError as error:
                self._give_up(name, error)

    def end_epoch(self, context: StepContext) -> None:
        self.each(lambda estimator: estimator.end_epoch(context))
        if len(self._estimators) > 1:
            self._keep("onsager", "this is SGD on an MLP, with features inside the method's regime")

    def prefer_folds(self, reason: str) -> bool:
        """Fall back on folds, if they are running."""
        if len(self._estimators) > 1:
            self._keep("folds", reason)
        return self.name == "folds"

    def state_dict(self) -> dict[str, Any]:
        states = {name: estimator.state_dict() for name, estimator in self._estimators.items()}
        return {"reason": self.reason, "estimators": states}

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        for name, estimator in self._estimators.items():
            estimator.load_state_dict(state["estimators"][name], context, same_optimizer)

    def _give_up(self, name: str, error: UnsupportedSetupError) -> None:
        if name != "folds" and "folds" in self._estimators:
            self._keep("folds", "; ".join(cause.problem for cause in error.causes))
            return
        causes = error.causes
        if self._continues and name != "folds":  # Folds cannot join late.
            causes = [Cause(problem, f"{START_OVER}, and {remedy}") for problem, remedy in causes]
        raise type(error)(causes, f'method="{name}" cannot follow this run') from None

    def _keep(self, name: str, reason: str) -> None:
        for other in set(self._estimators) - {name}:
            self._estimators.pop(other).release()
        self._run.budget.release(sizes.MEMORY if name == "folds" else folds.MEMORY)
        self.reason = reason
