"""Setting a run up at its first batch, from nothing or from an earlier run's state."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from torch_gen_est.base.clock import Clock
from torch_gen_est.base.errors import START_OVER, Notices, refusal
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine import checkpoint, ensembles
from torch_gen_est.engine.choice import FOLDS_MEMORY, MethodChoice, reason_for_folds
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.start_trial import set_from_data
from torch_gen_est.folds.method import Folds
from torch_gen_est.onsager.method import Onsager, OnsagerSettings
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.source import Source
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import LiveRun
from torch_gen_est.watch.optimizer import OptimizerWatch

_TENSORS_PER_WEIGHT = 4  # The weight, its gradient, and two optimizer moments.


@dataclass
class EarlierRun:
    """A saved state to go on from.

    Attributes:
        same_optimizer: Whether the optimizer is the one that goes with that state.
        is_last_fit: Whether the state is from this model's last fit, and not from a checkpoint.
    """

    state: dict[str, Any]
    same_optimizer: bool = True
    is_last_fit: bool = False


@dataclass
class Start:
    """Builds the rows and the methods. Call it only where random draws leave no trace.

    Attributes:
        earlier: The run to go on from, until its state has been put to use.
        trained_before: Whether the first weights are known to have been trained.
    """

    options: Options
    clock: Clock
    ranks: Ranks
    budget: MemoryBudget
    notices: Notices
    earlier: EarlierRun | None = None
    trained_before: bool = False

    def rows(
        self, batch: Any, indices: Sequence[Any] | None, source: Source, live: LiveRun
    ) -> Intake:
        """The run's rows, with the earlier run's in them.

        If a new fit has none of the last fit's rows, nothing can leak, and it starts anew.
        """
        state = self.earlier.state if self.earlier else None
        data = Intake(
            batch,
            indices,
            source,
            self.options.groups,
            live.runner.device,
            self.clock,
            self.ranks,
            self.budget,
            self.notices,
            indexed=state["indexed"] if state else None,
            must_store=self.options.method in ("onsager", "paper"),
        )
        if not (self.earlier and state):
            return data
        keys = state["keys"].tolist()
        found = data.rows.refill(keys)
        if found == 0 and self.earlier.is_last_fit:
            self.earlier, self.trained_before = None, True
            self.clock.steps = self.clock.epochs = 0
            self.notices.warn("trained", checkpoint.TRAINED_BEFORE)
            return self.rows(batch, indices, source, live)
        if found < len(keys):
            raise checkpoint.other_data(found, len(keys))
        data.counts.load_state_dict(state["counts"])
        data.rows.largest_batch = state["counts"]["most"] or data.rows.largest_batch
        return data

    def methods(
        self,
        live: LiveRun,
        optimizer: OptimizerWatch,
        data: Intake,
        profile: StepProfile,
        experiment: Experiment,
        lazy_init: bool,
    ) -> MethodChoice:
        """The methods that the options or the earlier run call for, at the current step."""
        options, context, earlier = self.options, experiment.context, self.earlier
        saved = earlier.state["methods"] if earlier else None
        names, reason = self._wanted(saved)
        if len(names) > 1 and (only_folds := reason_for_folds(options, profile, live, lazy_init)):
            names, reason = ["folds"], only_folds
        folds = None
        if "folds" in names:
            folds = self._folds(live, optimizer, data, profile, context)
        elif options.validate or options.given_folds or profile.objective is None:
            need = "a list in folds=" if options.given_folds else "this loss"
            need = "validate=True" if options.validate else need
            raise refusal(f"{need} needs folds, which cannot join a run late", START_OVER)
        methods = MethodChoice(folds, reason, bool(saved), live.runner, self.ranks, self.budget)
        if names != ["folds"]:
            settings = OnsagerSettings(
                "paper" in names, folds is not None, options.blocks, options.tracked_rows
            )
            services = self.clock, self.ranks, self.budget, self.notices
            methods.add_onsager(
                names[-1], lambda: Onsager(live, data, profile, experiment, settings, *services)
            )
        if earlier and saved:
            methods.load_state_dict(saved, context, earlier.same_optimizer)
        elif options.ensemble and folds:
            ensembles.draw_own_starts(
                folds,
                live,
                options.ensemble,
                self.trained_before,
                lambda names: set_from_data(names, experiment, data, profile),
                self.ranks,
                self.notices,
            )
        if live.averaged is not None and not folds:
            self.notices.warn(
                "averaging",
                "The Onsager methods describe the weights that the optimizer holds, not their "
                'average, and restore_best puts those back. For the average, use method="folds".',
            )
        self.earlier = None
        return methods

    def _wanted(self, saved: dict[str, Any] | None) -> tuple[list[str], str | None]:
        """The names of the methods to run, and the reason for that if it is settled."""
        auto = self.options.method == "auto"
        reason = None if auto else "as asked"
        if saved:
            return list(saved["estimators"]), saved["reason"] or reason
        return ["folds", "onsager"] if auto else [self.options.method], reason

    def _folds(
        self,
        live: LiveRun,
        optimizer: OptimizerWatch,
        data: Intake,
        profile: StepProfile,
        context: StepContext,
    ) -> Folds:
        def new_copy() -> TrainedCopy:
            model = ModelCopy(live.model, live.runner)
            return TrainedCopy(model, optimizer.copy_for(model))

        count, target = self.options.folds, self.options.target
        sizes = [tensor.nbytes for tensor in live.tensors()]
        trained_copies = math.ceil(count / self.ranks.size) + 1  # The audit trains one more.
        frozen, budget = live.runner.frozen, self.budget

        def claim(shared: Collection[int]) -> None:
            untrained = live.frozen.untrained()
            needed = sum(sizes[index] for index in shared) + trained_copies * sum(
                size if index in untrained else _TENSORS_PER_WEIGHT * size
                for index, size in enumerate(sizes)
                if index not in shared
            )
            budget.claim(FOLDS_MEMORY, needed, "use fewer folds")

        def claim_again(shared: Collection[int]) -> None:
            if budget.has_claim(FOLDS_MEMORY):  # Otherwise the folds were dropped.
                claim(shared)

        claim(frozen.tensors)
        frozen.before_thaw = claim_again
        spare = ModelCopy(live.model, live.runner)
        services = self.ranks, self.notices
        choice = self.options.seed, self.options.given_folds
        return Folds(count, new_copy, spare, data, profile, target, context, *services, *choice)
