"""The user's model and its fold copies as one module."""

import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import torch
from torch import Tensor, nn

from torch_gen_est.algorithms.intervals import check_coverage
from torch_gen_est.base.errors import warn
from torch_gen_est.base.nest import copy_to
from torch_gen_est.ensemble.averaging import mean
from torch_gen_est.ensemble.bounds import IntervalModule, cv_plus_bounds

# Pickles of earlier releases look for ``Calibration`` in this module.
from torch_gen_est.ensemble.calibration import (
    Calibration,
    HeldOutScores,
    SetRule,
    interval_scores,
    plain_scores,
    read_scores,
    scores_of,
)
from torch_gen_est.ensemble.checkpoints import (
    check_model,
    configured_copy,
    prepare_for_weights,
    read_ensemble,
)
from torch_gen_est.ensemble.imprint import Imprint, check_output, renewed, restore_attributes
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.link import Link
from torch_gen_est.ensemble.members import (
    MemberHolder,
    as_table,
    call_member,
    copy_of,
    in_evaluation,
    leaves_by_chunk,
    loads_strictly,
    members_with,
)
from torch_gen_est.ensemble.recalibrating import calibration_on
from torch_gen_est.ensemble.saving import (
    EXTRA_STATE,
    pack_state,
    repeated_keys,
    tie_only,
    tied_names,
    unpack_state,
)


class Ensemble(MemberHolder):
    """The mean of a model and its fold copies, with prediction intervals and sets by CV+.

    It is called like the model, and its output has the same form: logits are averaged as logits,
    log-probabilities are normalised again, and integers are put to the vote. If the model has no
    ``forward``, it is called like the one submodule that holds all the trained weights.

    Intervals and sets aim at ``coverage`` on average over new rows, not for each one. For a
    training procedure fixed in advance, CV+ guarantees about ``2 * coverage - 1``. With groups,
    each counts as one draw, and the coverage is that of a row from a new group. Targets that the
    loss masks do not count, and each column or label is calibrated on its own known targets.

    Where a method takes ``x``, that is the model's argument. Several are given as a tuple, or as a
    dict by name.

    Args:
        model: The model that was trained on all rows. Like the copies it is held, not copied.
        copies: ``copies[k]`` held out fold ``k``.
        calibration: The held-out predictions, of which only the scores are kept, or the reason
            why there are none.

    Attributes:
        members: The model, then the copies. A frozen parameter is one object in all of them.
    """

    _lineage = Lineage()  # Ensembles that were built by hand or pickled in format 2 keep this one.
    _imprint: Imprint | None = None

    def __init__(
        self,
        model: nn.Module,
        copies: Sequence[nn.Module],
        calibration: Calibration | HeldOutScores | str,
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList([model, *copies])
        self._set_calibration(calibration)
        self.eval()

    @classmethod
    def from_state_dict(cls, model: nn.Module, state: Mapping[str, Any]) -> "Ensemble":
        """Rebuild a saved ensemble from a fresh instance of its model, which is left as it is.

        The plain attributes that ``forward`` reads are restored with the weights.

        Raises:
            ValueError: If the model then predicts otherwise than the saved one, on a made-up input.
        """
        check_model(model)
        extra = unpack_state(state.get(EXTRA_STATE))
        saved = {key.removeprefix("members.0.") for key in state if key.startswith("members.0.")}
        if saved - model.state_dict().keys():
            model = configured_copy(model)
        first, tied = copy_of(model, {}), extra.get("tied", ())
        named = first.named_parameters(remove_duplicate=False)
        common = {id(parameter): parameter for name, parameter in named if name in tied}
        copies = [copy_of(first, common) for _ in range(extra["copies"])]
        # The state brings the calibration.
        ensemble = assemble(cls, [first, *copies], "", Lineage.of(extra))
        ensemble.load_state_dict(state)
        if ensemble._imprint:
            check_output(ensemble._imprint, first, ensemble._lineage.entry)
        return ensemble

    @classmethod
    def from_checkpoint(
        cls, model: nn.Module, path: str | os.PathLike[str] | IO[bytes] | Mapping[str, Any]
    ) -> "Ensemble":
        """Load the ensemble in a checkpoint of a fit with ``ensemble=True``, without its data.

        Under ``restore_best`` it is that of the best step so far, and otherwise that of the step
        at which the checkpoint was saved. No code in the file is run. As in Lightning, the module's
        ``configure_model`` and ``on_load_checkpoint`` are called, and its ``setup`` is not.
        Attributes are restored, and the output is checked, as in :meth:`from_state_dict`.

        Args:
            model: A fresh instance of the model, which is left as it is. The members get its
                device and its precision.
            path: The checkpoint's file or URL, or what ``torch.load`` made of it. Before torch
                2.10, whose safe loader can run code, only the latter is taken.
        """
        check_model(model)
        saved = read_ensemble(path)
        # The imprint is of the checkpoint's own step, which need not be the best.
        imprint, weights = saved.parts.get("imprint"), [saved.parts["weights"][0], *saved.weights]
        model, (latest, *weights) = prepare_for_weights(model, weights, saved.checkpoint)
        if imprint:
            restore_attributes(imprint, model)
        try:
            model.load_state_dict(latest, strict=loads_strictly(model))
            members = members_with(weights, saved.frozen, model)
        except RuntimeError as error:
            raise ValueError(
                f"The checkpoint's weights do not fit this {type(model).__name__}. Pass the module "
                f"that was given to fit, built with the same arguments. {error}"
            ) from error
        if imprint:
            check_output(imprint, model, saved.lineage.entry)
        return assemble(cls, members, saved.calibration, saved.lineage, imprint)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Call every member with these arguments, and average the outputs."""
        return mean(call_member(member, args, kwargs) for member in self._callables())

    def predict_interval(self, x: Any, coverage: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return ``(low, high)`` for a regression's target, in the output's shape and units.

        An axis of quantiles is left out of that shape. Each column is covered on its own. Where a
        copy's output is not finite, both bounds are NaN.
        """
        rows = self._calibration_for(coverage)
        scores = interval_scores(rows, len(self.members) - 1, coverage)
        width = len(scores.draws)

        def upper(centres: Tensor) -> Tensor:
            return scores.upper(centres.cpu().double(), coverage)

        with in_evaluation(self):
            chunks = self._predictions(x, rows.link, width)
            bounds = [cv_plus_bounds(chunk, rows.ends, width, upper) for chunk in chunks]
        lows, highs = zip(*bounds, strict=True)
        return _joined(lows), _joined(highs)

    def predict_set(self, x: Any, coverage: float = 0.9, by_class: bool = False) -> Tensor:
        """Return the classes that each row may have, as booleans ``(rows, classes)``.

        A binary model has two classes. With several labels to a row the result is ``(rows,
        *labels, classes)``, and each label is covered on its own. So for a multi-label model,
        ``[i, j, 1]`` says that row ``i`` may have label ``j``, and ``[i, j, 0]`` that it may not.

        The score is one less the class's probability. A set that would be empty gets the class
        that the copies find likeliest, and a set is full if a copy's output is NaN. A soft training
        target counts as its likeliest class.

        Args:
            by_class: Aim at ``coverage`` among the rows of each true class. Otherwise it holds
                over all rows, and a rare class may be covered far less often.
        """
        rows = self._calibration_for(coverage)
        rule = SetRule(rows, len(self.members) - 1, coverage, by_class)
        with in_evaluation(self):
            sets = [
                rule.sets(as_table(chunk, rule.width).cpu().double()).to(chunk[0].device)
                for chunk in self._predictions(x, rows.link, rule.width)
            ]
        return _joined(sets)

    def calibrate(self, x: Any, y: Any) -> "Ensemble":
        """Calibrate intervals or sets on the training rows, and return the ensemble.

        Use it where the fit could not tie ``forward`` to the loss, as for log targets, quantiles
        or a loss that was not recognised. Each row is predicted by the copy that held it out.

        If the output has one more axis than ``y``, it holds classes if ``y`` holds their numbers
        as integers, with -1 for a missing one. Otherwise intervals start from its lowest and
        highest entry, as suits quantiles, or from a single entry if that makes them much narrower.
        If it has the shape of ``y``, booleans are read as classes whatever the loss was.

        Args:
            x: The inputs of the training rows, in the data set's order. Rows that have none,
                such as a ``Tracker``'s, are recognised by their values.
            y: Their targets, in the units that ``forward`` returns, with NaN for a missing one.

        Raises:
            ValueError: If these are not the training rows, or it cannot be told which is which.
        """
        with in_evaluation(self):
            self._set_calibration(calibration_on(x, y, self._callables()[1:], self._lineage))
        return self

    def interval_module(self, coverage: float = 0.9) -> nn.Module:
        """Return a module that is called like the model, and gives :meth:`predict_interval`.

        It holds its own copy of the weights, and goes through ``torch.export`` with a free batch
        size if the model does. It takes a batch whole, and for each row and column sorts about
        ``folds * (1 - coverage)`` numbers per training row, so cut very large batches yourself.
        """
        rows = self._calibration_for(coverage)
        tail = interval_scores(rows, len(self.members) - 1, coverage).tail(coverage)
        copies = copy_of(nn.ModuleList(list(self.members)[1:]), {})
        entry = self._lineage.entry
        return IntervalModule(list(copies.children()), entry, rows.link.leaf, rows.ends, tail)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Return the state as tensors alone, with each shared weight once, as safetensors needs."""
        state = super().state_dict(*args, **kwargs)
        if not kwargs.get("keep_vars"):  # Tracers ask for the live tensors under all their names.
            for key in repeated_keys(self.members):
                state.pop(kwargs.get("prefix", "") + key, None)
        return state

    def get_extra_state(self) -> Tensor:
        """Add all that is not a weight to ``state_dict()``, as one tensor of bytes."""
        state = {
            "copies": len(self.members) - 1,
            "calibration": plain_scores(self._calibration),
            "tied": tied_names(self.members),
            "repeated": repeated_keys(self.members),
        }
        if self._imprint:
            state["imprint"] = renewed(self._imprint, self.members[0], self._lineage.entry)
        return pack_state(state | self._lineage.plain())

    def set_extra_state(self, state: Any) -> None:
        """Take the calibration from what :meth:`get_extra_state` returned.

        Torch calls this before it loads the members, which then share just what the saved ones did.
        """
        state = unpack_state(state)
        tie_only(self.members, state.get("tied", ()))
        self._set_calibration(read_scores(state["calibration"]))
        self._lineage, self._imprint = Lineage.of(state), state.get("imprint")
        if self._imprint:
            for member in self.members:
                restore_attributes(self._imprint, member)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Put the keys that :meth:`state_dict` left out into torch's own copy of the state."""
        state, prefix = args[:2]
        if prefix + EXTRA_STATE in state:
            repeated = unpack_state(state[prefix + EXTRA_STATE]).get("repeated", {})
            for key, source in repeated.items():
                if prefix + source in state:
                    state.setdefault(prefix + key, state[prefix + source])
        super()._load_from_state_dict(*args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Keep only the scores of the rows that an earlier release pickled."""
        super().__setstate__({**state, "_calibration": scores_of(state["_calibration"])})

    def _set_calibration(self, rows: Calibration | HeldOutScores | str) -> None:
        """Check the calibration, and keep a copy of its scores.

        Its tensors are not buffers, because they must stay on the CPU at full precision, and a
        state that is loaded may have another number of rows.
        """
        scores, copies = scores_of(copy_to(rows, "cpu")), len(self.members) - 1
        if not isinstance(scores, str) and (scores.fold.min() < 0 or scores.fold.max() >= copies):
            raise ValueError(
                f"The calibration's folds run from {scores.fold.min()} to {scores.fold.max()}, but "
                f"the ensemble has {copies} copies."
            )
        self._calibration = scores

    def _calibration_for(self, coverage: float) -> HeldOutScores:
        """Return the calibration, or raise if there is none or ``coverage`` is not valid."""
        check_coverage(coverage)
        if isinstance(self._calibration, str):
            raise RuntimeError(self._calibration)
        return self._calibration

    def _callables(self) -> list[nn.Module]:
        """The module to call in each member, which is the member itself if it has a ``forward``."""
        return [member.get_submodule(self._lineage.entry) for member in self.members]

    def _predictions(self, x: Any, link: Link, width: int) -> Iterator[list[Tensor]]:
        """Run the fold copies on ``x``, and yield their predictions for each chunk of rows."""
        for outputs in leaves_by_chunk(self._callables()[1:], x, width):
            yield [link.read(output) for output in outputs]


def assemble(
    kind: type[Ensemble],
    members: Sequence[nn.Module],
    calibration: Calibration | HeldOutScores | str,
    lineage: Lineage,
    imprint: Imprint | None = None,
) -> Ensemble:
    """Make an ensemble that knows its lineage, from deep copies of one model."""
    ensemble = kind(members[0], members[1:], calibration)
    ensemble._lineage, ensemble._imprint = lineage, imprint
    if lineage.checked:
        return ensemble
    attributes = [named for layer in members[0].modules() for named in vars(layer).items()]
    closures = [
        name for name, value in attributes if inspect.isfunction(value) and value.__closure__
    ]
    if closures:
        warn(
            f"The model's {closures[0]} is a closure, which all members share. If forward reaches "
            "a layer through it, the ensemble's outputs are wrong: make it a method."
        )
    return ensemble


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate the chunks' results. A single one may be a scalar, which ``cat`` rejects."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))
