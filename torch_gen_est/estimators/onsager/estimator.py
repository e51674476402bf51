"""The Onsager estimator: undo each row's pull on the first layer, and run the rest."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.capture.curvature import Curvature
from torch_gen_est.capture.first_layer import Head, linear_calls
from torch_gen_est.capture.probe import Probe
from torch_gen_est.capture.routine import Moment
from torch_gen_est.capture.steps import Step, Visit
from torch_gen_est.errors import UnsupportedSetupError
from torch_gen_est.estimators.onsager import regime
from torch_gen_est.estimators.onsager.features import Features
from torch_gen_est.estimators.onsager.observer import Observation, Observer
from torch_gen_est.estimators.onsager.recursion import SLOTS_AT_A_TIME, Recursion, footprint
from torch_gen_est.estimators.onsager.sgd import Rule
from torch_gen_est.estimators.onsager.spectrum import Spectrum
from torch_gen_est.estimators.onsager.structure import cause, objections
from torch_gen_est.estimators.onsager.tracking import TrackedRows
from torch_gen_est.estimators.protocol import Predictions, Run, concatenate
from torch_gen_est.memory import describe
from torch_gen_est.ranks import copy_to

MEMORY = "the Onsager recursion"


class Onsager:
    """The features are known only after an epoch, so its steps are kept and then replayed.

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
        self._run, self._paper, self._optional, self._blocks = run, paper, optional, blocks
        self._check_structure(probe)
        self._head = Head(run.twin, linear_calls(probe)[0], run.objective)
        self._width = self._head.layer.out_features
        if optional and self._width > regime.WIDEST_FOR_AUTO:
            problem = f"at a first-layer width of {self._width} the Onsager correction costs more"
            raise UnsupportedSetupError([cause(problem)])
        self._tracked = TrackedRows(
            tracked_rows or (None if paper else regime.tracked_rows_for(self._width))
        )
        self._claim(run.expected_rows(), self._slots_for(0))
        self._observer = Observer(run, self._head)
        self._features = Features(run, self._head)
        self._epochs = 0
        self._backlog: list[Observation] = []
        self._recursion: Recursion | None = None
        self._curvature: Curvature = "hessian"
        self._mean_length = 1.0
        self._fitted_rows = 0

    def begin_batch(self, visit: Visit) -> None:
        self._observer.begin_batch()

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
        self._observer.end_batch(visit, self._tracked.mask(), kinds)

    def step(self, step: Step | None) -> None:
        observation = self._observer.step(step, self._epochs)
        if observation is None or step is None:
            return
        if self._epochs == 0:
            self._backlog.append(observation)
        if self._recursion is not None:
            self._advance(self._recursion, observation, step.visits[-1].moment)

    def end_epoch(self, moment: Moment) -> None:
        if self._epochs == 0:
            self._run.twin.load_weights()
            if len(self._run.store) > self._probed_rows:  # The first batch may have been tiny.
                self._check_structure(Probe(self._run.twin, self._run.store, moment))
            self._replay(moment, final=True)
            self._backlog = []
        self._epochs += 1

    def predict(self, moment: Moment) -> Predictions:
        run, recursion = self._run, self._recursion
        if recursion is None or (self._epochs == 0 and len(run.store) >= 2 * self._fitted_rows):
            recursion = self._replay(moment, final=False)
        self._resize(recursion, recursion.slots, moment)
        shift = self._scales()[:, None] * recursion.correction()
        if not recursion.gain() < regime.LARGEST_GAIN:
            shift.fill_(math.nan)
        run.twin.load_weights()
        ids = run.ranks.share(torch.arange(len(run.store)))
        own = [
            self._head.predict_shifted((first, second), shift[part], moment)
            for (part, first), (_, second) in zip(
                run.store.chunks(ids), run.store.chunks(ids), strict=True
            )
        ]
        pieces = [piece for part in run.ranks.gather(own, run.routine.device) for piece in part]
        return Predictions(*concatenate(pieces))

    def state_dict(self) -> dict[str, Any]:
        recursion = self._recursion
        return {
            "epochs": self._epochs,
            "bias": self._features.bias,
            "observer": self._observer.state_dict(),
            "tracked": self._tracked.state_dict(),
            "backlog": [[list(seen.rule), *seen[1:]] for seen in self._backlog],
            "curvature": self._curvature,
            "mean_length": self._mean_length,
            "fitted_rows": self._fitted_rows,
            "spectrum": recursion and list(recursion.spectrum),
            "recursion": recursion and recursion.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], moment: Moment, same_optimizer: bool) -> None:
        self._epochs, self._curvature = state["epochs"], state["curvature"]
        self._mean_length, self._fitted_rows = state["mean_length"], state["fitted_rows"]
        self._features.bias = state["bias"]
        self._tracked.load_state_dict(state["tracked"])
        if same_optimizer:
            self._observer.load_state_dict(state["observer"])
        device = self._run.routine.device
        self._backlog = [
            Observation(
                Rule(*rule), ids.cpu(), gradient.to(device), rows.cpu(), copy_to(kinds, device)
            )
            for rule, ids, gradient, rows, kinds in state["backlog"]
        ]
        if state["recursion"] is not None:
            self._recursion = self._new_recursion(Spectrum(*state["spectrum"]))
            self._recursion.load_state_dict(state["recursion"], same_optimizer)

    def _check_structure(self, probe: Probe) -> None:
        if causes := objections(probe, self._run.objective):
            raise UnsupportedSetupError(causes)
        self._probed_rows = len(self._run.store)

    def _new_recursion(self, spectrum: Spectrum) -> Recursion:
        return Recursion(spectrum, self._width, like=self._head.layer.weight.detach())

    def _replay(self, moment: Moment, final: bool) -> Recursion:
        """Start the recursion again, from what is now known of the features."""
        run = self._run
        spectrum, self._mean_length = self._features.fit(moment)
        if final:
            self._judge(spectrum)
        if self._paper:
            spectrum = self._features.isotropic()
        else:
            self._curvature = regime.curvature_for(spectrum, self._width)
        self._fitted_rows = len(run.store)
        self._tracked.choose(run.store.keys, self._rows_to_come() if final else len(run.store))
        self._recursion = self._new_recursion(spectrum)
        self._resize(self._recursion, self._slots_for(0), moment)
        for observation in self._backlog:
            self._advance(self._recursion, observation, moment)
        return self._recursion

    def _rows_to_come(self) -> int:
        """How many rows to plan for. A sampler over a small subset must not thin the sample out."""
        return min(self._run.expected_rows(), 2 * len(self._run.store))

    def _judge(self, spectrum: Spectrum) -> None:
        """Say so if the features are not what this method needs."""
        shortfall = regime.shortfall(spectrum, self._width)
        if shortfall and self._optional:
            raise UnsupportedSetupError([cause(shortfall)])
        if self._paper:
            assumed = self._features.isotropic().counts[0]
            variance = self._mean_length / assumed
            if not 0.8 < variance < 1.25 or spectrum.effective_dimension < assumed / 2:
                self._run.notices.warn(
                    "regime",
                    'method="paper" assumes independent features of unit variance. These have '
                    f"mean square {variance:.2g} and {spectrum.effective_dimension:.0f} effective "
                    f"dimensions of {assumed:.0f}, so the estimate can be several times too "
                    'high. Use method="auto".',
                )
                return
        if shortfall:
            self._run.notices.warn(
                "regime",
                f"This run is outside the regime of the estimate: {shortfall}. Once rows are "
                'memorised, expect it to be 20 to 50% off, mostly too low. method="folds" has no '
                "such limit.",
            )

    def _advance(self, recursion: Recursion, observation: Observation, moment: Moment) -> None:
        self._resize(recursion, max(recursion.slots, self._slots_for(recursion.steps)), moment)
        device = self._run.routine.device
        places = self._tracked.places[observation.tracked]
        recursion.advance(
            observation.rule,
            observation.ids.to(device),
            observation.pre_gradient,
            places[places >= 0].to(device),
            observation.curvatures[self._curvature][places >= 0],
            self._scales()[self._tracked.ids],
        )

    def _scales(self) -> Tensor:
        """Each row's c."""
        lengths = self._features.lengths
        return torch.ones_like(lengths) if self._paper else lengths / self._mean_length

    def _slots_for(self, steps: int) -> int:
        if self._blocks or not self._paper:
            return self._blocks or regime.blocks_for(steps)
        return (steps // SLOTS_AT_A_TIME + 1) * SLOTS_AT_A_TIME

    def _resize(self, recursion: Recursion, slots: int, moment: Moment) -> None:
        rows = len(self._run.store)
        self._features.extend(moment)
        self._tracked.extend(self._run.store.keys)
        if slots > recursion.slots or rows > len(recursion.pull):
            self._claim(rows, slots)
            recursion.resize(rows, len(self._tracked.ids), slots)

    def _claim(self, rows: int, slots: int) -> None:
        budget, itemsize = self._run.budget, self._head.layer.weight.element_size()
        tracked = min(rows, max(self._tracked.count or rows, len(self._tracked.ids)))

        def size(slots: int) -> int:
            return footprint(rows, tracked, slots, self._width, itemsize)

        remedy = 'set blocks= and tracked_rows= lower, or use method="folds"'
        if not self._paper or self._blocks:
            budget.claim(MEMORY, size(self._slots_for(10**9)), remedy)
            return
        remedy = 'use method="onsager", whose memory does not grow'
        budget.claim(MEMORY, size(slots), remedy)
        planned = self._run.source.steps
        horizon = self._slots_for(planned - 1) if planned else 2 * slots
        if size(horizon) > budget.room(MEMORY):
            last = slots
            while size(last + SLOTS_AT_A_TIME) <= budget.room(MEMORY):
                last += SLOTS_AT_A_TIME
            self._run.notices.warn(
                "growth",
                'The memory of method="paper" grows with the square of the step count, and will '
                f"pass max_memory ({describe(budget.limit)}) after step {last}. To train for "
                f"longer, raise max_memory or {remedy}.",
            )
