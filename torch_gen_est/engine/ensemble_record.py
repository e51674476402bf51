"""What a fit keeps for its ensemble, and early warnings of what the ensemble will not do."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.algorithms.conformal import draws_needed
from torch_gen_est.base import limits
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.engine.choice import BLACK_BOX, GIVE_LOSS
from torch_gen_est.engine.forward_trial import find_call, try_ensemble
from torch_gen_est.engine.scoring import Estimate
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.masks import known_to_loss, known_to_step, scale_of_known
from torch_gen_est.ensemble.parts import CALIBRATE
from torch_gen_est.ensemble.training_rows import TrainingRows, fingerprints
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.losses import RowLoss, Scale
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import LiveRun, Mirror

_DEFAULT_COVERAGE = 0.9
_NONE_YET = "The ensemble has no intervals or sets by itself"
_UNRECOGNISED = f"{_NONE_YET}, as {BLACK_BOX}. For them, {CALIBRATE}; or {GIVE_LOSS}."
_NO_LINK = (
    f"{_NONE_YET}, as what the model's forward returns is not the prediction that the training "
    f"step gives its loss. For them, {CALIBRATE}; or have forward return that prediction."
)
_NO_SCORES = (
    "The ensemble has no intervals or sets, as the model's forward returns no tensor of floats. "
    "For them, have it return the prediction that the loss is given, such as the logits, alone or "
    "in a tuple beside the labels."
)
_OTHER_SHAPE = (
    f"{_NONE_YET}, as the model does not predict one number for each target (it predicts "
    f"quantiles, say). For them, {CALIBRATE}."
)
_OTHER_UNITS = (
    f"{_NONE_YET}, as the loss is not lowest where the prediction equals the target (a log-rate "
    "and a count, say). Have forward return the target's own units. Then pass those to the loss "
    f"(for a Poisson loss, with log_input=False), or {CALIBRATE}."
)


class EnsembleRecord:
    """Writes the parts that ``ensemble/parts.py`` reads, all but the weights and predictions.

    Its methods run the user's code on ``model``, which must hold the user's weights. They exchange
    nothing with other ranks. What takes a pass over the rows is done once for each row.
    """

    def __init__(self, live: LiveRun, model: Mirror, data: Intake, notices: Notices) -> None:
        self._live, self._model, self._data, self._notices = live, model, data, notices
        self._attached: bool | None = None  # It is None until the ensemble has been tried.
        self._fingerprints: list[Tensor] = []  # (fields, rows) for each run of row ids.
        self._listed: list[int] | None = None  # The row key at each index of the data set.
        self._listed_from: tuple[object, object] = None, None  # Its rows and their source.
        self._listed_all = False  # Whether training had reached every index by then.
        self._counted: list[Tensor] = []  # The targets that the step counts, for each run of ids.
        self._counted_under: StepProfile | None = None

    def check(
        self, profile: StepProfile, context: StepContext, estimate: Estimate, target: Tensor | None
    ) -> None:
        """Warn of whatever would keep the ensemble, its intervals or its sets from working."""
        if self._attached is not None and not estimate.complete:
            return
        self._examine(profile, context, estimate.predictions, target)
        groups, needed = self._data.groups, draws_needed(_DEFAULT_COVERAGE)
        draws = len(set(groups.keys)) if groups else int(self._data.counts.weights().sum())
        if estimate.complete and draws < needed:
            unit = "groups" if groups else "rows"
            self._notices.warn(
                "ensemble draws",
                f"With {draws} training {unit}, the ensemble's intervals and sets exclude nothing "
                f"above a coverage of {draws}/{draws + 1}. Ask for less, or train on at least "
                f"{needed} {unit} for {_DEFAULT_COVERAGE}.",
            )

    def parts(
        self,
        profile: StepProfile,
        context: StepContext,
        fold_of: list[int],
        prediction: Tensor | None,
        target: Tensor | None,
    ) -> dict[str, Any]:
        """The plain data that calling the ensemble, its intervals and ``calibrate`` need."""
        lineage, verbatim, found = self._examine(profile, context, prediction, target)
        data = self._data
        fold, counts = as_ids(fold_of), data.counts.weights()
        groups = as_ids(data.groups.keys) if data.groups else None
        rows = TrainingRows(
            fold, groups, counts > 0, self._all_fingerprints(profile), self._order(), verbatim
        )
        parts = lineage._replace(rows=rows).plain() | found
        if lineage.link is None:
            del parts["link"]
        return parts | {"fold": fold, "counts": counts, "groups": groups}

    def _examine(
        self,
        profile: StepProfile,
        context: StepContext,
        prediction: Tensor | None,
        target: Tensor | None,
    ) -> tuple[Lineage, bool, dict[str, Any]]:
        """Try ``forward`` and look at the targets, and warn of what is amiss.

        Returns the lineage without its rows, ``TrainingRows.verbatim``, and the targets' parts.
        """
        objective, device = profile.objective, self._model.device
        experiment = Experiment.under(profile, self._model, self._data.rows, context)
        scale: Scale = objective.loss.scale if objective else "value"
        found: dict[str, Any] = {"reason": _UNRECOGNISED}
        if objective and prediction is not None and target is not None:
            operands = prediction.to(device), target.to(device)
            with checked_on_cpu(device):
                known = known_to_loss(objective.loss, *operands)
                if not objective.exact:
                    known = known & self._counted_by_step(profile, experiment, target).to(device)
                scale = scale_of_known(objective.loss, *operands, known)
                found = {"target": target, "scale": scale}
                found["known"] = None if known.all() else known.cpu()
                if scale == "value" and prediction.numel() != target.numel():
                    found["reason"] = _OTHER_SHAPE
                elif scale == "value" and not _aims_at(objective.loss, operands[1], known):
                    found["reason"] = _OTHER_UNITS
        call = find_call(experiment, objective, scale)
        if self._attached is None:
            self._attached = try_ensemble(call, experiment, self._live, self._notices)
        if call.link is None:
            found.setdefault("reason", _NO_LINK)
        has_floats = any(tensor.is_floating_point() for tensor in tensors_in(call.output))
        if call.arguments is not None and not has_floats:  # Then ``calibrate`` is no remedy.
            found["reason"] = _NO_SCORES
        diverged = prediction is not None and not bool(prediction.isfinite().all())
        if "reason" in found and call.arguments is not None and not diverged:
            self._notices.warn("ensemble intervals", found["reason"])
        verbatim = call.verbatim and self._data.rows.stored
        return Lineage(call.entry, self._attached, call.link), verbatim, found

    def _counted_by_step(
        self, profile: StepProfile, experiment: Experiment, target: Tensor
    ) -> Tensor:
        """Say of each entry of the rows' targets whether the step counts it, as far as it shows."""
        assert profile.objective is not None
        if self._counted_under is not profile:
            self._counted, self._counted_under = [], profile
        for ids, filled in self._runs(sum(map(len, self._counted)), len(target), profile):
            counted = torch.ones_like(target[ids], dtype=torch.bool)
            with suppress(Exception):
                found = known_to_step(experiment.on(filled), profile.objective)
                if found is not None:
                    counted = found[: len(ids)].cpu().reshape(counted.shape)
            self._counted.append(counted)
        counted = torch.cat(self._counted)[: len(target)]
        return counted | ~counted.any(0)  # A column that the step never counts is not masked.

    def _all_fingerprints(self, profile: StepProfile) -> Tensor:
        """``(fields, rows)``. There are no fields unless all batches have the same ones."""
        rows, done = self._data.rows, sum(part.shape[1] for part in self._fingerprints)
        for ids, filled in self._runs(done, len(rows), profile):
            part = torch.zeros(0, len(ids), dtype=torch.int64)
            with suppress(Exception):
                if rows.stored and rows.layout:
                    fields = rows.stacked(filled)
                    batch = [fields[index] for index in rows.layout.tensor_fields()]
                else:
                    batch = rows.batch(filled, evaluate=True)
                part = torch.stack(fingerprints(batch, len(filled)))[:, : len(ids)]
            self._fingerprints.append(part)
        if len({len(part) for part in self._fingerprints}) > 1:
            self._fingerprints = [part[:0] for part in self._fingerprints]
        self._fingerprints = [torch.cat(self._fingerprints, dim=1)]
        return self._fingerprints[0]

    def _order(self) -> Tensor | None:
        """The id of the row at each index of the data set, if it has an order."""
        rows, source = self._data.rows, self._data.source
        reached_all = len(rows.at_index) == source.rows
        same_data = self._listed_from[0] is rows and self._listed_from[1] is source
        if not same_data or reached_all != self._listed_all:
            self._listed, self._listed_from, self._listed_all = None, (rows, source), reached_all
            with suppress(Exception):  # An item that training never drew may be unreadable.
                self._listed = rows.listed()
        return None if self._listed is None else rows.find(self._listed)

    def _runs(self, start: int, stop: int, profile: StepProfile) -> list[tuple[Tensor, Tensor]]:
        """Cut a range of row ids into batches, each also repeated to the size the step needs."""
        rows, size = self._data.rows, profile.required_batch_size
        runs = rows.chunks(torch.arange(start, max(start, stop)))
        return [(ids, as_ids(rows.filled(ids.tolist(), size))) for ids in runs]


@torch.no_grad()
def _aims_at(loss: RowLoss, target: Tensor, known: Tensor) -> bool:
    """Whether the target itself is the best prediction, so that a residual means something."""
    target, known = target[: limits.NUDGED_ROWS], known[: limits.NUDGED_ROWS]
    exact = target if target.is_floating_point() else target.float()
    exact = exact.nan_to_num()
    deviation = exact.masked_fill(~known, 0).std(correction=0)
    nudge = (deviation / limits.NUDGES_PER_DEVIATION).clamp(min=limits.LEAST_NUDGE)
    with suppress(*MISFITS):
        below, at, above = (loss(exact + sign * nudge, target) for sign in (-1, 0, 1))
        improved = (torch.minimum(below, above) < at).float().mean()
        return not bool(improved > limits.MOST_IMPROVED_BY_NUDGE)
    return True
