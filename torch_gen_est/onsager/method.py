"""The Onsager estimator: undo each row's pull on the first layer, and run the rest."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.algorithms.derivatives import Curvature
from torch_gen_est.algorithms.recursion import Recursion
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base import limits
from torch_gen_est.base.devices import select
from torch_gen_est.base.errors import UnsupportedSetupError
from torch_gen_est.base.nest import copy_to
from torch_gen_est.method import Predictions, Run, concatenate
from torch_gen_est.onsager import regime
from torch_gen_est.onsager.assumptions import cause, objections, skip_problem
from torch_gen_est.onsager.features import Features, Profile
from torch_gen_est.onsager.first_layer import Head, linear_calls
from torch_gen_est.onsager.observer import Observation, Observer
from torch_gen_est.onsager.regime import Stiffness
from torch_gen_est.onsager.sizes import Sizes
from torch_gen_est.onsager.tangent_correction import TangentCorrection
from torch_gen_est.onsager.tracking import HeldCurvature, TrackedRows
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.context import StepContext
from torch_gen_est.rows.protocol import at_least_two
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.tape import BatchRecord, StepRecord


class Onsager:
    """The features are known only after an epoch, so its steps are kept and then replayed.

    Where the recursion's model of the features does not fit and the data is small, tangents take
    its place at that point.

    Args:
        paper: Assume independent unit features and use the Hessian, as Algorithm 1 does. Unless
            ``blocks`` or ``tracked_rows`` say otherwise, it merges nothing and tracks every row.
        optional: Refuse runs outside the regime instead of warning, as another method stands by.
    """

    def __init__(
        self,
        run: Run,
        experiment: Experiment,
        paper: bool,
        optional: bool,
        blocks: int | None,
        tracked_rows: int | None,
    ) -> None:
        self._run, self._paper, self._optional = run, paper, optional
        self._check_structure(experiment)
        self._head = Head(run.scratch, linear_calls(experiment)[0], run.objective)
        self._width = self._head.layer.out_features
        if optional and self._width > limits.WIDEST_FOR_AUTO:
            problem = f"at a first-layer width of {self._width} the Onsager correction costs more"
            raise UnsupportedSetupError([cause(problem)])
        self._tracked = TrackedRows(
            tracked_rows or (None if paper else regime.tracked_rows_for(self._width))
        )
        self._sizes = Sizes(run, self._head, self._tracked, paper, blocks)
        self._sizes.claim_recursion(run.expected_rows(), self._sizes.slots_for(0))
        self._features = Features(run, self._head)
        self._observer = Observer(run, self._head, self._features)
        self._backlog: list[Observation] = []
        self._recursion: Recursion | None = None
        self._recursion_only = paper or blocks is not None or tracked_rows is not None
        self._tangents: TangentCorrection | None = None
        self._held = HeldCurvature()
        self._known: tuple[int, Profile] | None = None
        self._curvature: Curvature = "hessian"
        self._given: Tensor | None = None  # The curvature that the recursion has.
        self._stiffness = Stiffness(self._curvature)
        self._mean_length = 1.0
        self._fitted_rows = 0

    @contextmanager
    def watch(self, record: BatchRecord, batch: Any) -> Iterator[None]:
        with self._observer.watch(curved=not self._held.serves()):
            yield

    def end_batch(self, record: BatchRecord) -> None:
        keys = self._run.rows.keys
        if (
            self._run.clock.epochs == 0
            and self._recursion is None
            and len(keys) >= 2 * self._fitted_rows
        ):
            self._tracked.choose(keys, len(keys))  # A superset of the final choice.
            self._fitted_rows = len(keys)
        self._tracked.extend(keys)
        undecided = self._run.clock.epochs == 0 and not self._paper
        kinds: list[Curvature] = ["hessian", "gauss-newton"] if undecided else [self._curvature]
        wanted = None if self._held.serves() else self._tracked.mask()
        self._observer.end_batch(record, wanted, [] if self._tangents else kinds)

    def step(self, step: StepRecord) -> None:
        observation = self._observer.step(step, self._run.clock.epochs)
        if observation is None:
            return
        if self._run.clock.epochs == 0:
            self._backlog.append(observation)
        elif not self._recursion_only:
            observation = self._held.complete(observation, len(self._run.rows))
        context = step.batches[-1].context
        if self._tangents is not None:
            self._tangents.add(observation, context)
            self._tangents.settle_if_due(context)
        elif self._recursion is not None:
            self._advance(self._recursion, observation, context)
            self._stiffness.add(observation)

    def end_epoch(self, context: StepContext) -> None:
        if self._run.clock.epochs == 0:
            self._run.scratch.load_weights()
            if len(self._run.rows) > self._probed_rows:  # The first batch may have been tiny.
                self._check_structure(Experiment(self._run.scratch, self._run.rows, context))
            profile = self._profile(context)
            if self._choose(profile, context):
                self._tracked.choose(self._run.rows.keys, self._rows_to_come())
                self._recursion = None
                self._tangents = self._new_tangents(self._features.gram(context))
                for observation in self._backlog:
                    self._tangents.add(observation, context)
                self._tangents.settle_if_due(context)
            else:
                self._replay(profile, context, final=True)
            self._backlog, self._stiffness = [], Stiffness(self._curvature)
        elif problem := self._stiffness.shortfall(self._mean_length):
            regime.warn_of_steps(self._run.notices, problem, self._run.clock.epochs + 1)
        self._stiffness.clear()

    def review(self, experiment: Experiment) -> None:
        for problem in filter(None, self._run.ranks.gather(skip_problem(experiment, self._head))):
            raise UnsupportedSetupError([cause(problem)])

    def predict(self, context: StepContext) -> Predictions:
        run, tangents = self._run, self._tangents
        shift, later = (
            tangents.shifts(context) if tangents else (self._recursion_shift(context), None)
        )
        run.scratch.load_weights()
        own = [
            self._predict(part, shift[part.start : part.stop], context)
            for part in run.rows.chunks(run.ranks.share(len(run.rows)))
        ]
        pieces = [piece for part in run.ranks.gather(own, run.training.device) for piece in part]
        held_out, plain, target = concatenate(pieces)
        if later is not None:
            loss = run.objective.loss
            natural = loss.natural(held_out).reshape(len(later), -1) + later
            held_out = loss.from_natural(natural.view_as(held_out).to(held_out.dtype))
        return Predictions(held_out, plain, target)

    def state_dict(self) -> dict[str, Any]:
        recursion = self._recursion
        return {
            "bias": self._features.bias,
            "observer": self._observer.state_dict(),
            "tracked": self._tracked.state_dict(),
            "backlog": [[list(seen.rule), *seen[1:]] for seen in self._backlog],
            "curvature": self._curvature,
            "held": self._held.state_dict(),
            "mean_length": self._mean_length,
            "fitted_rows": self._fitted_rows,
            "spectrum": recursion and list(recursion.spectrum),
            "recursion": recursion and recursion.state_dict(),
            "tangents": self._tangents and self._tangents.state_dict(),
        }

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        self._curvature = state["curvature"]
        self._mean_length, self._fitted_rows = state["mean_length"], state["fitted_rows"]
        self._features.bias, self._stiffness = state["bias"], Stiffness(self._curvature)
        self._tracked.load_state_dict(state["tracked"])
        if same_optimizer:
            self._observer.load_state_dict(state["observer"])
        device = self._run.training.device
        self._held.load_state_dict(state["held"], device)
        self._backlog = [
            Observation(
                Rule(*rule),
                ids.cpu(),
                gradient.to(device),
                weights.cpu(),
                rows.cpu(),
                copy_to(kinds, device),
            )
            for rule, ids, gradient, weights, rows, kinds in state["backlog"]
        ]
        if state["tangents"] is not None:
            gram = state["tangents"]["gram"].to(self._head.layer.weight.detach())
            self._tangents = self._new_tangents(gram)
            self._tangents.load_state_dict(state["tangents"], same_optimizer)
        if state["recursion"] is not None:
            self._recursion = self._new_recursion(Spectrum(*state["spectrum"]))
            self._recursion.load_state_dict(state["recursion"], same_optimizer)

    def _predict(self, part: range, shift: Tensor, context: StepContext) -> tuple[Tensor, ...]:
        ids, rows = at_least_two(part), self._run.rows
        found = self._head.predict_shifted((rows.batch(ids), rows.batch(ids)), shift, context)
        if len(found[0]) != len(ids):
            raise LossLostError.here()
        return tuple(tensor[: len(part)] for tensor in found)

    def _check_structure(self, experiment: Experiment) -> None:
        found = self._run.ranks.gather(objections(experiment, self._run.objective))
        if causes := [each for own in found for each in own]:
            raise UnsupportedSetupError(causes)
        self._probed_rows = len(self._run.rows)

    def _new_recursion(self, spectrum: Spectrum) -> Recursion:
        return Recursion(spectrum, self._width, like=self._head.layer.weight.detach())

    def _replay(self, profile: Profile, context: StepContext, final: bool) -> Recursion:
        """Start the recursion again, from what is now known of the features."""
        run = self._run
        spectrum, self._mean_length = profile.spectrum, profile.mean_length
        if self._paper:
            spectrum = self._features.isotropic()
        else:
            self._curvature = regime.curvature_for(profile, self._width)
        self._fitted_rows = len(run.rows)
        self._tracked.choose(run.rows.keys, self._rows_to_come() if final else len(run.rows))
        usual = not (self._recursion_only or regime.recursion_shortfall(profile, self._width))
        if final and usual and len(self._backlog) == 1 and not self._tracked.mask().all():
            batch = self._backlog[0]
            self._tracked.thin(batch.ids, batch.pre_gradient, regime.FULL_BATCH_ROWS)
        self._recursion = self._new_recursion(spectrum)
        self._resize(self._recursion, self._sizes.slots_for(0), context)
        for observation in self._backlog:
            self._advance(self._recursion, observation, context)
        return self._recursion

    def _rows_to_come(self) -> int:
        """How many rows to plan for. A sampler over a small subset must not thin the sample out."""
        return min(self._run.expected_rows(), 2 * len(self._run.rows))

    def _choose(self, profile: Profile, context: StepContext) -> bool:
        """Whether to follow tangents. Says so if the run suits neither form."""
        notices = self._run.notices
        shortfall = regime.recursion_shortfall(profile, self._width)
        stiff = Stiffness("hessian", self._backlog).shortfall(profile.mean_length)
        tangents = (
            bool(shortfall or stiff)
            and not self._recursion_only
            and self._sizes.claim_tangents(context, self._optional)
        )
        if tangents:
            shortfall, stiff = regime.tangents_shortfall(profile, self._width), None
        if self._optional and (problem := shortfall or stiff):
            raise UnsupportedSetupError([cause(problem)])
        if self._paper:
            regime.check_isotropy(notices, profile, self._features.isotropic())
        if shortfall:
            regime.warn_of_features(notices, shortfall, tangents)
        elif stiff:
            regime.warn_of_steps(notices, stiff, epoch=1)
        return tangents

    def _new_tangents(self, gram: Tensor) -> TangentCorrection:
        return TangentCorrection(self._run, self._head, self._features, gram)

    def _recursion_shift(self, context: StepContext) -> Tensor:
        recursion = self._recursion
        stale = self._run.clock.epochs == 0 and len(self._run.rows) >= 2 * self._fitted_rows
        if recursion is None or stale:
            recursion = self._replay(self._profile(context), context, final=False)
        self._resize(recursion, recursion.slots, context)
        shift = recursion.correction()
        if not self._paper:
            shift.mul_(self._scales()[:, None])
        return shift if recursion.gain() < limits.LARGEST_GAIN else shift.fill_(math.nan)

    def _profile(self, context: StepContext) -> Profile:
        """Fitted again only if rows have come since."""
        if self._known is None or self._known[0] < len(self._run.rows):
            self._known = len(self._run.rows), self._features.fit(context)
        return self._known[1]

    def _advance(
        self, recursion: Recursion, observation: Observation, context: StepContext
    ) -> None:
        self._resize(
            recursion, max(recursion.slots, self._sizes.slots_for(recursion.steps)), context
        )
        curvature = observation.curvatures[self._curvature]
        if recursion.tracked is None or curvature is not self._given:
            places, self._given = self._tracked.places[observation.tracked], curvature
            known, scales = (places >= 0).nonzero()[:, 0], select(self._scales(), self._tracked.ids)
            recursion.set_curvature(places[known], select(curvature, known), scales)
        recursion.advance(observation.rule, observation.ids, observation.pre_gradient)

    def _scales(self) -> Tensor:
        """Each row's c."""
        lengths = self._features.lengths
        return torch.ones_like(lengths) if self._paper else lengths / self._mean_length

    def _resize(self, recursion: Recursion, slots: int, context: StepContext) -> None:
        rows = len(self._run.rows)
        self._features.extend(context)
        self._tracked.extend(self._run.rows.keys)
        if slots > recursion.slots or rows > len(recursion.pull):
            self._sizes.claim_recursion(rows, slots)
            recursion.resize(rows, len(self._tracked.ids), slots)
