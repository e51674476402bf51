"""Telling the calls in a training step apart by the lines of code that make them.

A step may call one function or layer several times, and only one of the calls feeds its loss.
Counting the calls would not find that one again, as a step may make an extra call now and then, to
log something.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

from torch import Tensor

from torch_gen_est.replica.model_copy import ModelCopy

# A visitor takes a prediction and its target, and returns the prediction that the step uses.
Visitor = Callable[[Tensor, Tensor], Tensor]

# This function runs the step, so the frames outside it are no part of a site.
_STEP_RUNNER = ModelCopy.loss.__code__
# Nor are the frames of these packages, which differ with the hooks that are set.
_SKIPPED_PACKAGES = ("torch.", "torch_gen_est.")


class Site(NamedTuple):
    """Where in a step a call is made.

    Attributes:
        lines: The code and line number of each frame that led to the call, innermost first.
        ordinal: How many calls the same lines had made before in this run, as in a loop.
    """

    lines: tuple[tuple[CodeType, int], ...]
    ordinal: int

    def differs_only_in_callers(self, other: "Site") -> bool:
        """Whether both have the same innermost line and the same ordinal."""
        return self.lines[:1] == other.lines[:1] and self.ordinal == other.ordinal


class Sites:
    """The sites of the calls to one function or layer, in one run of a step."""

    def __init__(self) -> None:
        self.seen: set[Site] = set()
        self._counts: Counter[object] = Counter()

    def here(self) -> Site:
        """Note the call that is under way, and return its site. Ask only once for each call."""
        found = []
        frame = inspect.currentframe()
        while frame and frame.f_code is not _STEP_RUNNER:
            if not frame.f_globals.get("__name__", "").startswith(_SKIPPED_PACKAGES):
                found.append((frame.f_code, frame.f_lineno))
            frame = frame.f_back
        lines = tuple(found)
        site = Site(lines, self._counts[lines])
        self._counts[lines] += 1
        self.seen.add(site)
        return site


@dataclass(frozen=True)
class Place:
    """One call to a function or a layer, with what is needed to find it in later runs.

    A survey, which is one watched run of the step, makes these. See ``taps.Survey``.

    Attributes:
        site: Where the call was made.
        shape: The shape of one row of the prediction there.
        surveyed: The sites of all calls to that function or layer in the survey.
        substitutes: The sites of each group of equal calls that a :class:`Search` has read instead
            of this one. A review checks later that they depend on the weights.
    """

    site: Site
    shape: tuple[int, ...]
    surveyed: Collection[Site]
    substitutes: set[frozenset[Site]] = field(default_factory=set, compare=False)


class _Operands(NamedTuple):
    prediction: Tensor
    target: Tensor


class Search:
    """Looks for a place in one run of a step, and calls a visitor there.

    A step may take another branch than it did in the survey. If it never comes to the place, a call
    that the survey did not see is its substitute, provided that it has the right target and that
    there is no choice between different predictions. That is known only once the step has ended, so
    a substitute's prediction can be read but not replaced.
    """

    def __init__(self, place: Place, visit: Visitor) -> None:
        self._place = place
        self._visit = visit
        self._sites = Sites()
        self._found = False
        self._new_calls: dict[Site, _Operands] = {}

    def see(self, prediction: Any, target: Any) -> Any:
        """Take note of one call, and return the prediction that the step should go on with."""
        place = self._place
        site = self._sites.here()
        if site == place.site:
            self._found = True
            return self._visit(prediction, target)
        are_tensors = isinstance(prediction, Tensor) and isinstance(target, Tensor)
        if are_tensors and site not in place.surveyed and prediction.shape[1:] == place.shape:
            # The rest of the step may change these tensors in place.
            self._new_calls[site] = _Operands(prediction.clone(), target.clone())
        return prediction

    def finish(self, target: Tensor) -> None:
        """Visit a substitute if the step has ended without coming to the place.

        Args:
            target: The batch's target, which a substitute must have been given.
        """
        if self._found:
            return
        calls = self._new_calls
        sites = [site for site, call in calls.items() if same_values(call.target, target)]
        # The likeliest substitute is the same line of a helper function, with a new caller.
        same_line = [site for site in sites if site.differs_only_in_callers(self._place.site)]
        sites = same_line or sites
        if not sites:
            return
        first = calls[sites[0]]
        if all(same_values(first.prediction, calls[site].prediction) for site in sites[1:]):
            self._place.substitutes.add(frozenset(sites))
            self._visit(first.prediction, first.target)


def same_values(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors have equal entries, whatever their shapes, in the first one's dtype."""
    return first.flatten().equal(second.flatten().to(first))
