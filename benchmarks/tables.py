"""Markdown tables of figures that have a row for each data set and a column for each seed."""

from collections.abc import Mapping, Sequence

import numpy as np


def table(header: Sequence[str], rows: Mapping[str, Sequence[str]]) -> None:
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for label, cells in rows.items():
        print("| " + " | ".join([label, *cells]) + " |", flush=True)


def mean(values: np.ndarray) -> float:
    """Over the runs that have the figure."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def cell(values: np.ndarray | None, form: str = ".1%") -> str:
    """The mean; and the seeds' standard error, or else how many runs have the figure."""
    if values is None or np.isnan(values).all():
        return ""
    if np.isnan(values).any():
        return f"{mean(values):{form}} ({(~np.isnan(values)).sum()} of {values.size} runs)"
    if values.ndim == 1 or values.shape[1] == 1:
        return f"{values.mean():{form}}"
    error = np.sqrt(values.var(axis=1, ddof=1).sum() / values.shape[1]) / len(values)
    return f"{values.mean():{form}} ± {error:{form}}"


def by_set(title: str, names: Sequence[str], rows: Mapping[str, np.ndarray]) -> None:
    cells = {label: [cell(values), *map(cell, values)] for label, values in rows.items()}
    table([title, "Mean", *names], cells)
