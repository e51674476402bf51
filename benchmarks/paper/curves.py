"""Every curve of a case, computed one run at a time and kept on disk."""

import dataclasses
import hashlib
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from benchmarks.paper.estimation import fit
from benchmarks.paper.experiments import Case
from benchmarks.paper.training import train
from torch_gen_est.theory import DivergenceError

MEASURED = "measured"
THEORY = "theory"
_FIELDS = ("train_error", "test_error", "distance")

Curves = dict[str, np.ndarray]
"""By name, arrays of shape ``(runs, steps, ...)``, with NaN after a run blows up."""


def survivors(errors: np.ndarray) -> np.ndarray:
    """Mark the runs whose errors stay finite."""
    return np.isfinite(errors).all(axis=1)


def jobs(case: Case, methods: Sequence[str], repetitions: int) -> dict[str, int]:
    """Return how many runs each source of curves needs."""
    predicted = {THEORY: 1} if case.state_evolution else {}
    return dict.fromkeys([MEASURED, *methods], repetitions) | predicted


class Cache:
    """A folder with one file for each case, source and seed, so an interrupted command resumes."""

    def __init__(self, folder: Path, recompute: Collection[str] = ()) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        for source in recompute:
            for path in folder.glob(f"{source}-*.npz"):
                path.unlink()

    def curves(self, case: Case, source: str, runs: int, done: Callable[[], object]) -> Curves:
        """Return the first ``runs`` seeds' curves, calling ``done`` after each."""
        settings = dataclasses.replace(case, title="", state_evolution=False)
        if source != "paper":
            settings = dataclasses.replace(settings, blocks=None, tracked_rows=None)
        key = hashlib.sha256(repr(settings).encode()).hexdigest()[:16]
        loaded = []
        for seed in range(runs):
            path = self._folder / f"{source}-{key}-{seed}.npz"
            if not path.exists():
                partial = path.with_suffix(".partial.npz")
                np.savez(partial, **_compute(case, source, seed))  # type: ignore[arg-type]
                partial.replace(path)
            with np.load(path) as file:
                loaded.append(dict(file))
            done()
        return {name: np.stack([run[name] for run in loaded]) for name in loaded[0]}


def _compute(case: Case, source: str, seed: int) -> dict[str, np.ndarray]:
    if source == MEASURED:
        run = train(case.net(), case.data(), case.samples, case.rates, case.steps, seed)
        return {name: getattr(run, name).numpy() for name in _FIELDS}
    if source == THEORY:
        try:
            predicted = case.predict()
        except DivergenceError:
            lost = np.full((case.steps, case.depth), np.nan)
            return {"train_error": lost[:, 0], "test_error": lost[:, 0], "distance": lost}
        return {name: getattr(predicted, name).numpy() for name in _FIELDS}

    history = fit(case, source, seed).history
    curves = np.full((2, case.steps), np.nan)
    curves[:, np.array(history["step"], dtype=int) - 1] = (
        history["est_train_error"],
        history["est_test_error"],
    )
    return {"train_error": curves[0], "test_error": curves[1]}
