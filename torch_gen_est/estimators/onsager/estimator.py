"""The Onsager estimator: undo each row's pull on the first layer, and run the rest."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.capture.curvature import Curvature
from torch_gen_est.capture.first_layer import Head, linear_calls
from torch_gen_est.capture.probe import Probe
from torch_gen_est.capture.routine import Moment
from torch_gen_est.capture.rows import chunks
from torch_gen_est.capture.steps import Step, Visit
from torch_gen_est.errors import UnsupportedSetupError
from torch_gen_est.estimators.onsager import regime, tangents, verdicts
from torch_gen_est.estimators.onsager.features import Features, Profile
from torch_gen_est.estimators.onsager.holding import HeldCurvature
from torch_gen_est.estimators.onsager.observer import Observation, Observer
from torch_gen_est.estimators.onsager.recursion import Recursion
from torch_gen_est.estimators.onsager.rowwise import Rowwise
from torch_gen_est.estimators.onsager.sgd import Rule
from torch_gen_est.estimators.onsager.sizes import Sizes
from torch_gen_est.estimators.onsager.spectrum import Spectrum
from torch_gen_est.estimators.onsager.stiffness import Stiffness
from torch_gen_est.estimators.onsager.structure import cause, objections, skip_problem
from torch_gen_est.estimators.onsager.tracking import TrackedRows
from torch_gen_est.estimators.protocol import Predictions, Run, concatenate
from torch_gen_est.ranks import copy_to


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
        probe: Probe,
        paper: bool,
        optional: bool,
        blocks: int | None,
        tracked_rows: int | None,
    ) -> None:
        self._run, self._paper, self._optional = run, paper, optional
        self._check_structure(probe)
        self._head = Head(run.twin, linear_calls(probe)[0], run.objective)
        self._width = self._head.layer.out_features
        if optional and self._width > regime.WIDEST_FOR_AUTO:
            problem = f"at a first-layer width of {self._width} the Onsager correction costs more"
            raise UnsupportedSetupError([cause(problem)])
        self._tracked = TrackedRows(
            tracked_rows or (None if paper else regime.tracked_rows_for(self._width))
        )
        self._sizes = Sizes(run, self._head, self._tracked, paper, blocks)
        self._sizes.claim_recursion(run.expected_rows(), self._sizes.slots_for(0))
        self._features = Features(run, self._head)
        self._observer = Observer(run, self._head, self._features)
        self._epochs = 0
        self._backlog: list[Observation] = []
        self._recursion: Recursion | None = None
        self._recursion_only = paper or blocks is not None or tracked_rows is not None
        self._rowwise: Rowwise | None = None
        self._held = HeldCurvature()
        self._known: tuple[int, Profile] | None = None
        self._curvature: Curvature = "hessian"
        self._given: Tensor | None = None  # The curvature that the recursion has.
        self._stiffness = Stiffness(self._curvature)
        self._mean_length = 1.0
        self._fitted_rows = 0

    def begin_batch(self, visit: Visit) -> None:
        self._observer.begin_batch(curved=not self._held.serves())

    def release(self) -> None:
        self._observer.release()

    def end_batch(self, visit: Visit) -> None:
        keys = self._run.store.keys
        if self._epochs == 0 and self._recursion is None and len(keys) >= 2 * self._fitted_rows:
            self._tracked.choose(keys, len(keys))  # A superset of the final choice.
            self._fitted_rows = len(keys)
        self._tracked.extend(keys)
        undecided = self._epochs == 0 and not self._paper
        kinds: list[Curvature] = ["hessian", "gauss-newton"] if undecided else [self._curvature]
        wanted = None if self._held.serves() else self._tracked.mask()
        self._observer.end_batch(visit, wanted, [] if self._rowwise else kinds)

    def step(self, step: Step | None) -> None:
        observation = self._observer.step(step, self._epochs)
        if observation is None or step is None:
            return
        if self._epochs == 0:
            self._backlog.append(observation)
        elif not self._recursion_only:
            observation = self._held.complete(observation, len(self._run.store))
        moment = step.visits[-1].moment
        if self._rowwise is not None:
            self._rowwise.add(observation, moment)
            self._rowwise.settle_if_due(moment)
        elif self._recursion is not None:
            self._advance(self._recursion, observation, moment)
            self._stiffness.add(observation)

    def end_epoch(self, moment: Moment) -> None:
        if self._epochs == 0:
            self._run.twin.load_weights()
            if len(self._run.store) > self._probed_rows:  # The first batch may have been tiny.
                self._check_structure(Probe(self._run.twin, self._run.store, moment))
            profile = self._profile(moment)
            if self._choose(profile, moment):
                self._tracked.choose(self._run.store.keys, self._rows_to_come())
                self._recursion = None
                self._rowwise = self._new_rowwise(self._features.gram(moment))
                for observation in self._backlog:
                    self._rowwise.add(observation, moment)
                self._rowwise.settle_if_due(moment)
            else:
                self._replay(profile, moment, final=True)
            self._backlog, self._stiffness = [], Stiffness(self._curvature)
        elif problem := self._stiffness.shortfall(self._mean_length):
            verdicts.warn_of_steps(self._run.notices, problem, self._epochs + 1)
        self._epochs += 1
        self._stiffness.clear()

    def review(self, probe: Probe) -> None:
        if problem := skip_problem(probe, self._head):
            raise UnsupportedSetupError([cause(problem)])

    def predict(self, moment: Moment) -> Predictions:
        run, rowwise = self._run, self._rowwise
        shift, later = rowwise.shifts(moment) if rowwise else (self._recursion_shift(moment), None)
        run.twin.load_weights()
        own = [
            self._head.predict_shifted(
                (run.store.batch(part), run.store.batch(part)),
                shift[part.start : part.stop],
                moment,
            )
            for part in chunks(run.ranks.share(len(run.store)))
        ]
        pieces = [piece for part in run.ranks.gather(own, run.routine.device) for piece in part]
        held_out, plain, target = concatenate(pieces)
        if later is not None:
            loss = run.objective.loss
            natural = loss.natural(held_out).reshape(len(later), -1) + later
            held_out = loss.from_natural(natural.view_as(held_out).to(held_out.dtype))
        return Predictions(held_out, plain, target)

    def state_dict(self) -> dict[str, Any]:
        recursion = self._recursion
        return {
            "epochs": self._epochs,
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
            "tangents": self._rowwise and self._rowwise.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], moment: Moment, same_optimizer: bool) -> None:
        self._epochs, self._curvature = state["epochs"], state["curvature"]
        self._mean_length, self._fitted_rows = state["mean_length"], state["fitted_rows"]
        self._features.bias, self._stiffness = state["bias"], Stiffness(self._curvature)
        self._tracked.load_state_dict(state["tracked"])
        if same_optimizer:
            self._observer.load_state_dict(state["observer"])
        device = self._run.routine.device
        self._held.load_state_dict(state["held"], device)
        self._backlog = [
            Observation(
                Rule(*rule),
                ids.cpu(),
                gradient.to(device),
                weights.to(device),
                rows.cpu(),
                copy_to(kinds, device),
            )
            for rule, ids, gradient, weights, rows, kinds in state["backlog"]
        ]
        if state["tangents"] is not None:
            gram = state["tangents"]["gram"].to(self._head.layer.weight.detach())
            self._rowwise = self._new_rowwise(gram)
            self._rowwise.load_state_dict(state["tangents"], same_optimizer)
        if state["recursion"] is not None:
            self._recursion = self._new_recursion(Spectrum(*state["spectrum"]))
            self._recursion.load_state_dict(state["recursion"], same_optimizer)

    def _check_structure(self, probe: Probe) -> None:
        if causes := objections(probe, self._run.objective):
            raise UnsupportedSetupError(causes)
        self._probed_rows = len(self._run.store)

    def _new_recursion(self, spectrum: Spectrum) -> Recursion:
        return Recursion(spectrum, self._width, like=self._head.layer.weight.detach())

    def _replay(self, profile: Profile, moment: Moment, final: bool) -> Recursion:
        """Start the recursion again, from what is now known of the features."""
        run = self._run
        spectrum, self._mean_length = profile.spectrum, profile.mean_length
        if self._paper:
            spectrum = self._features.isotropic()
        else:
            self._curvature = regime.curvature_for(profile, self._width)
        self._fitted_rows = len(run.store)
        self._tracked.choose(run.store.keys, self._rows_to_come() if final else len(run.store))
        usual = not (self._recursion_only or regime.recursion_shortfall(profile, self._width))
        if final and usual and len(self._backlog) == 1 and not self._tracked.mask().all():
            batch = self._backlog[0]
            self._tracked.thin(batch.ids, batch.pre_gradient, regime.FULL_BATCH_ROWS)
        self._recursion = self._new_recursion(spectrum)
        self._resize(self._recursion, self._sizes.slots_for(0), moment)
        for observation in self._backlog:
            self._advance(self._recursion, observation, moment)
        return self._recursion

    def _rows_to_come(self) -> int:
        """How many rows to plan for. A sampler over a small subset must not thin the sample out."""
        return min(self._run.expected_rows(), 2 * len(self._run.store))

    def _choose(self, profile: Profile, moment: Moment) -> bool:
        """Whether to follow tangents. Says so if the run suits neither form."""
        notices = self._run.notices
        shortfall = regime.recursion_shortfall(profile, self._width)
        stiff = Stiffness("hessian", self._backlog).shortfall(profile.mean_length)
        rowwise = (
            bool(shortfall or stiff)
            and not self._recursion_only
            and self._sizes.claim_tangents(moment, self._optional)
        )
        if rowwise:
            shortfall, stiff = regime.tangents_shortfall(profile, self._width), None
        if self._optional and (problem := shortfall or stiff):
            raise UnsupportedSetupError([cause(problem)])
        if self._paper:
            verdicts.check_isotropy(notices, profile, self._features.isotropic())
        if shortfall:
            verdicts.warn_of_features(notices, shortfall, rowwise)
        elif stiff:
            verdicts.warn_of_steps(notices, stiff, epoch=1)
        return rowwise

    def _new_rowwise(self, gram: Tensor) -> Rowwise:
        return Rowwise(self._run, self._head, self._features, tangents.Tangents(gram, self._width))

    def _recursion_shift(self, moment: Moment) -> Tensor:
        recursion = self._recursion
        stale = self._epochs == 0 and len(self._run.store) >= 2 * self._fitted_rows
        if recursion is None or stale:
            recursion = self._replay(self._profile(moment), moment, final=False)
        self._resize(recursion, recursion.slots, moment)
        shift = recursion.correction()
        if not self._paper:
            shift.mul_(self._scales()[:, None])
        return shift if recursion.gain() < regime.LARGEST_GAIN else shift.fill_(math.nan)

    def _profile(self, moment: Moment) -> Profile:
        """Fitted again only if rows have come since."""
        if self._known is None or self._known[0] < len(self._run.store):
            self._known = len(self._run.store), self._features.fit(moment)
        return self._known[1]

    def _advance(self, recursion: Recursion, observation: Observation, moment: Moment) -> None:
        self._resize(
            recursion, max(recursion.slots, self._sizes.slots_for(recursion.steps)), moment
        )
        device, curvature = self._run.routine.device, observation.curvatures[self._curvature]
        if recursion.tracked is None or curvature is not self._given:
            places, self._given = self._tracked.places[observation.tracked], curvature
            known, scales = places >= 0, self._scales()[self._tracked.ids]
            recursion.set_curvature(places[known].to(device), curvature[known], scales)
        recursion.advance(observation.rule, observation.ids.to(device), observation.pre_gradient)

    def _scales(self) -> Tensor:
        """Each row's c."""
        lengths = self._features.lengths
        return torch.ones_like(lengths) if self._paper else lengths / self._mean_length

    def _resize(self, recursion: Recursion, slots: int, moment: Moment) -> None:
        rows = len(self._run.store)
        self._features.extend(moment)
        self._tracked.extend(self._run.store.keys)
        if slots > recursion.slots or rows > len(recursion.pull):
            self._sizes.claim_recursion(rows, slots)
            recursion.resize(rows, len(self._tracked.ids), slots)
