"""Telling the calls in a training step apart by where they are made.

Counting them would not do: a step may make an extra call now and then, to log something.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

from torch import Tensor

from torch_gen_est.replica.model_copy import ModelCopy

Visitor = Callable[[Tensor, Tensor], Tensor]
_STEP = ModelCopy.loss.__code__
_PLUMBING = ("torch.", "torch_gen_est.")  # Their path to a call depends on which hooks are set.


class Site(NamedTuple):
    """The lines that led to a call, innermost first, and how many calls they had made before."""

    lines: tuple[tuple[CodeType, int], ...]
    ordinal: int


class Sites:
    """The sites of the calls to one function or layer, in one run of a step."""

    def __init__(self) -> None:
        self.seen: set[Site] = set()
        self._counts: Counter[object] = Counter()

    def here(self) -> Site:
        """The site of the call that is under way."""
        found, frame = [], inspect.currentframe()
        while frame and frame.f_code is not _STEP:
            if not frame.f_globals.get("__name__", "").startswith(_PLUMBING):
                found.append((frame.f_code, frame.f_lineno))
            frame = frame.f_back
        lines = tuple(found)
        site = Site(lines, self._counts[lines])
        self._counts[lines] += 1
        self.seen.add(site)
        return site


@dataclass(frozen=True)
class Place:
    """One call to a function or a layer, as a survey found it.

    Attributes:
        shape: Of one row of the prediction there.
        surveyed: The sites of all calls to that function or layer in the survey.
        substitutes: Each group of equal calls that has been read in its place.
    """

    site: Site
    shape: tuple[int, ...]
    surveyed: Collection[Site]
    substitutes: set[frozenset[Site]] = field(default_factory=set, compare=False)


class Search:
    """Looks for a place in one run of a step.

    A step may take another branch than it did in the survey. If it never comes to the place, a new
    call with the right target stands in for it, provided that there is no choice. That is known
    only once the step has ended, so such a call can be read but not replaced.
    """

    def __init__(self, place: Place, visit: Visitor) -> None:
        self._place, self._visit, self._sites = place, visit, Sites()
        self._found = False
        self._new: dict[Site, tuple[Tensor, Tensor]] = {}

    def see(self, prediction: Any, target: Any) -> Any:
        """What the step should go on with as ``prediction``."""
        site, place = self._sites.here(), self._place
        if site == place.site:
            self._found = True
            return self._visit(prediction, target)
        tensors = isinstance(prediction, Tensor) and isinstance(target, Tensor)
        if tensors and site not in place.surveyed and prediction.shape[1:] == place.shape:
            self._new[site] = prediction.clone(), target.clone()
        return prediction

    def finish(self, target: Tensor) -> None:
        """The step has ended. Visit the call that stands in for the place, if one has to."""
        if self._found:
            return
        calls = {site: call for site, call in self._new.items() if same_values(call[1], target)}
        lines, ordinal = self._place.site  # A helper that holds the call may have a new caller.
        sites = [s for s in calls if (s.lines[:1], s.ordinal) == (lines[:1], ordinal)] or [*calls]
        if sites and all(same_values(calls[sites[0]][0], calls[site][0]) for site in sites[1:]):
            self._place.substitutes.add(frozenset(sites))
            self._visit(*calls[sites[0]])


def same_values(first: Tensor, second: Tensor) -> bool:
    """Whatever their shapes, and in the first one's precision."""
    return first.flatten().equal(second.flatten().to(first))
