"""How far training has come."""

from dataclasses import dataclass


@dataclass
class Clock:
    """Counts the optimizer steps and epochs that are complete. Only the engine advances it."""

    steps: int = 0
    epochs: int = 0
