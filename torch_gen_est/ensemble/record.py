"""What a fit keeps for its ensemble, and early warnings of what the ensemble will not do."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.algorithms.conformal import draws_needed
from torch_gen_est.base.errors import Notices, UsersCode, UsersCodeError
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.ensemble import trial
from torch_gen_est.ensemble.averaging import mean
from torch_gen_est.ensemble.imprint import first_imprint
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.members import members_with
from torch_gen_est.ensemble.parts import CALIBRATE
from torch_gen_est.ensemble.training_rows import TrainingRows, digest, fingerprints
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.losses import RowLoss, scale_for
from torch_gen_est.step.profile import GIVEN_LOSS, Profile
from torch_gen_est.step.scoring import Scorer
from torch_gen_est.step.taps import RETURN_THE_DICT

_DEFAULT_COVERAGE = 0.9
_LOSS = UsersCode("loss=", "have it take any prediction")
_NONE_YET = "The ensemble has no intervals or sets by itself"
_NO_TAP = (
    f"{_NONE_YET}, as the training step's prediction is unknown. For them, {RETURN_THE_DICT}. "
    f"After the fit you can still {CALIBRATE}."
)
_NO_LINK = (
    f"{_NONE_YET}, as the model's forward does not return the training step's prediction. For "
    f"them, {CALIBRATE}; or have forward return that prediction. If forward returns an inner code, "
    "such as an encoder's, each member has its own, and their mean is meaningless."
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
    """Writes the parts that ``parts.py`` reads, all but the weights and predictions.

    Its methods run the user's code, so call them isolated. They exchange nothing with other ranks.
    They take a copy of the user's ``values``, and each row's held-out ``prediction`` and ``target``
    if those are known. What takes a pass over the rows is done once for each row.
    """

    def __init__(self, scorer: Scorer, notices: Notices) -> None:
        self._scorer, self._notices = scorer, notices
        self._copy_is_checked = False
        self._fault: str | None = None  # Why a deep copy of the model cannot be a member.
        self._fingerprints: list[Tensor] = []  # (fields, rows) for each run of row ids.
        self._counted: list[Tensor] = []  # The entries that the step counts, for each run of ids.
        self._counted_under: Profile | None = None

    def check(
        self,
        values: Values,
        context: Context,
        complete: bool,
        prediction: Tensor | None,
        target: Tensor | None,
    ) -> None:
        """Warn of whatever would keep the ensemble, its intervals or its sets from working."""
        if self._copy_is_checked and not complete:
            return
        self._examine(values, context, prediction, target)
        rows, needed = self._scorer.rows, draws_needed(_DEFAULT_COVERAGE)
        draws = int(rows.counts().sum()) if rows.groups is None else len(rows.groups.unique())
        if complete and draws < needed:
            unit = "rows" if rows.groups is None else "groups"
            self._notices.warn(
                "ensemble draws",
                f"With {draws} training {unit}, the ensemble's intervals and sets exclude nothing "
                f"above a coverage of {draws}/{draws + 1}. Ask for less, or train on at least "
                f"{needed} {unit} for {_DEFAULT_COVERAGE}.",
            )

    def parts(
        self,
        values: Values,
        context: Context,
        fold: Tensor,
        prediction: Tensor | None,
        target: Tensor | None,
    ) -> dict[str, Any]:
        """Return the plain data that calling the ensemble, its intervals and ``calibrate`` need."""
        call, parts = self._examine(values, context, prediction, target)
        rows = self._scorer.rows
        counts, groups = rows.counts(), None if rows.groups is None else rows.groups.clone()
        prints, order = self._all_fingerprints(), rows.order()
        ids = torch.repeat_interleave(counts) if order is None else order[order >= 0]
        ids, is_input = ids[counts[ids] > 0], self._are_inputs(prints, call, target)
        digests = [digest(field[ids], ids) for field in prints[~is_input]]
        verbatim = bool(call and call.verbatim)
        known = TrainingRows(fold, groups, counts > 0, prints[is_input], order, verbatim, digests)
        lineage = Lineage(call.entry, True, call.link, known) if call else Lineage(rows=known)
        parts |= {"fold": fold, "counts": counts, "groups": groups, "fault": self._fault}
        if call and not self._fault:
            weights = self._scorer.weights.state_dicts([values])
            [member] = members_with(weights, [], self._scorer.runner.model)
            parts["imprint"] = first_imprint(member, call.entry, call.arguments)
        return lineage.plain() | parts

    def _examine(
        self, values: Values, context: Context, prediction: Tensor | None, target: Tensor | None
    ) -> tuple[trial.ForwardCall | None, dict[str, Any]]:
        """Look at the targets and try ``forward``, and warn of what is amiss."""
        scorer, warn = self._scorer, self._notices.warn
        parts: dict[str, Any] = {"reason": _NO_TAP}
        if prediction is not None and target is not None:
            parts = self._of_targets(values, context, prediction, target)
        call = trial.find_call(scorer, values, context, parts.get("scale", scorer.profile.scale))
        if isinstance(call, str):
            warn(
                "ensemble call",
                f"The ensemble may not work, as {call}. Give the module a forward that takes a "
                "batch's inputs and returns the prediction, or call your own methods on each of "
                "`ensemble.members`.",
            )
            return None, {"reason": _NO_LINK} | parts
        if not self._copy_is_checked:
            self._copy_is_checked, self._fault = True, trial.fault_of_copy(scorer, context, call)
            if self._fault:
                warn("ensemble copy", f"This run will have no ensemble, as {self._fault}.")
            try:
                mean([call.output, call.output])
            except (TypeError, RuntimeError) as error:
                warn("ensemble mean", f"The ensemble cannot average what forward returns. {error}")
        if not any(tensor.is_floating_point() for tensor in tensors_in(call.output)):
            parts["reason"] = _NO_SCORES  # Then ``calibrate`` is no remedy.
        if call.link is None:
            parts.setdefault("reason", _NO_LINK)
        if "reason" in parts and (prediction is None or prediction.isfinite().all()):
            warn("ensemble intervals", parts["reason"])
        return call, parts

    def _of_targets(
        self, values: Values, context: Context, prediction: Tensor, target: Tensor
    ) -> dict[str, Any]:
        """Return the targets, which of them count, and what their prediction is."""
        profile, device = self._scorer.profile, self._scorer.runner.device
        loss, scale, known = profile.loss, profile.scale, ~target.isnan()
        is_given = loss is not None and loss.name == GIVEN_LOSS
        is_paired = prediction.numel() == target.numel()
        if loss and loss.ignored is not None and not target.is_floating_point():
            known = target != loss.ignored
        if is_given or not profile.exact:
            known = known & self._counted_by_step(values, context, target)
        labels = target.masked_fill(~known, 0)
        if (is_given or not loss) and not known.all():  # Placeholders hide a classifier's labels.
            with suppress(UsersCodeError), _LOSS:
                function = loss.function if loss else None
                scale = scale_for(prediction.to(device), labels.to(device), function)
        if not is_paired and (labels != labels.long()).any():
            scale = "value"  # Targets from 0 to 3 made three quantiles look like three classes.
        parts: dict[str, Any] = {"target": target, "scale": scale}
        parts["known"] = None if known.all() else known
        if scale == "value" and not is_paired:
            parts["reason"] = _OTHER_SHAPE
        elif scale == "value" and loss and is_given:
            with suppress(UsersCodeError), _LOSS:
                if not _aims_at(loss, target.to(device), float(labels.float().std())):
                    parts["reason"] = _OTHER_UNITS
        return parts

    def _counted_by_step(self, values: Values, context: Context, target: Tensor) -> Tensor:
        """Say of each entry of the target whether the step counts it, as far as that shows."""
        scorer = self._scorer
        if self._counted_under is not scorer.profile:
            self._counted, self._counted_under = [], scorer.profile
        new = torch.arange(len(target))[sum(map(len, self._counted)) :]
        # A hinge has no gradient in a row that is predicted well, so poor weights are tried too.
        lanes = [values, trial.disturbed(scorer)] if len(new) else []
        for ids in scorer.rows.chunks(new):
            self._counted.append(trial.counted_targets(scorer, lanes, context, ids))
        counted = torch.cat(self._counted)[: len(target)]
        if counted.numel() > target.numel():
            counted = counted.any(1)  # This axis holds the classes.
        if counted.numel() != target.numel():
            return torch.ones_like(target, dtype=torch.bool)
        counted = counted.reshape(target.shape)
        return counted | ~counted.any(0)  # A column that the step never counts is not masked.

    def _are_inputs(
        self, prints: Tensor, call: trial.ForwardCall | None, target: Tensor | None
    ) -> Tensor:
        """Say of each field whether ``forward`` takes it, and it is not the target too."""
        rows = self._scorer.rows
        ids, found = rows.sample(rows.largest_batch), torch.zeros(len(prints), dtype=torch.bool)
        for given in fingerprints(call.arguments, rows.largest_batch) if call else ():
            found |= (prints[:, ids] == given[: len(ids)]).all(1)
        for own in () if target is None else fingerprints(target, prints.shape[1]):
            found &= (prints != own).any(1)
        return found

    def _all_fingerprints(self) -> Tensor:
        """Return ``(fields, rows)``. There are no fields unless all batches have the same ones."""
        rows, done = self._scorer.rows, sum(part.shape[1] for part in self._fingerprints)
        for ids in rows.chunks(torch.arange(done, len(rows))):
            batch = trial.batch_of(self._scorer, ids)
            fields = [field[: len(ids)] for field in fingerprints(batch, rows.largest_batch)]
            self._fingerprints.append(torch.stack(fields) if fields else ids.expand(0, -1))
        if len({len(part) for part in self._fingerprints}) > 1:
            self._fingerprints = [part[:0] for part in self._fingerprints]
        self._fingerprints = [torch.cat(self._fingerprints, dim=1)]
        return self._fingerprints[0]


@torch.no_grad()
def _aims_at(loss: RowLoss, target: Tensor, deviation: float) -> bool:
    """Whether the target itself is the best prediction in nine rows of ten, as residuals need."""
    exact = (target if target.is_floating_point() else target.float()).nan_to_num()
    nudge = max(deviation / 10, 1e-3)
    below, at, above = (loss(exact + sign * nudge, target) for sign in (-1, 0, 1))
    return bool((torch.minimum(below, above) < at).float().mean() <= 0.1)
