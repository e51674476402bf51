"""The figures' numbers, as a Markdown table."""

import numpy as np

from benchmarks.paper.curves import MEASURED, THEORY, Curves, survivors
from benchmarks.paper.experiments import Case

_COLUMNS = (
    *("Case", "Curve", "Runs", "Blown up", "First layer moved"),
    *("Last error", "Last spread", "Best step", "Largest gap", "Last gap"),
)


def table(curves: dict[Case, dict[str, Curves]]) -> str:
    """Compare each source's mean test error with the measured mean.

    Only runs in which neither the source nor training blew up count. The spread is the standard
    deviation over runs, and after a gap's +- is its standard error. The first layer's movement
    is relative to its initial norm.
    """
    rows = [_COLUMNS, ["---"] * len(_COLUMNS)]
    for case, sources in curves.items():
        for source in sources:
            cells = _cells(case, source, sources)
            rows.append([*cells, *[""] * (len(_COLUMNS) - len(cells))])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _cells(case: Case, source: str, curves: dict[str, Curves]) -> list[str]:
    truth, errors = (curves[name]["test_error"].astype(float) for name in (MEASURED, source))
    alive = survivors(errors)
    cells = [f"{case.title}, {case.feature_law}", source, str(len(errors)), str((~alive).sum())]
    paired = alive & survivors(truth)
    if not paired.any():
        return cells

    own = alive if source == THEORY else paired
    errors, truth = errors[own], truth[paired]
    moved = ""
    if "distance" in curves[source]:
        moved = f"{curves[source]['distance'][own, -1, 0].mean() / case.initial_norms()[0]:.2f}"
    spread = f"{errors[:, -1].std(ddof=1):.3g}" if len(errors) > 1 else ""
    cells += [moved, f"{errors[:, -1].mean():.3g}", spread, str(errors.mean(0).argmin() + 1)]
    if source != MEASURED:
        gaps = (errors - truth) / truth.mean(0)
        cells += [_mean(gaps[:, np.abs(gaps.mean(0)).argmax()]), _mean(gaps[:, -1])]
    return cells


def _mean(gaps: np.ndarray) -> str:
    error = f" +- {gaps.std(ddof=1) / len(gaps) ** 0.5:.1%}" if len(gaps) > 1 else ""
    return f"{gaps.mean():+.1%}{error}"
