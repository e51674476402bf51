"""How far training has come."""

from dataclasses import dataclass


@dataclass
class Clock:
    """Optimizer steps and epochs that are complete. Only the engine moves it."""

    steps: int = 0
    epochs: int = 0
