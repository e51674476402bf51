"""Measuring the error of a model on some rows, by running the user's own training step.

If the step's loss was recognised, a tap (``taps.py``) reads the prediction and the target from the
middle of the step, and a per-row loss (``losses.py``) scores them. The two make an objective
(``objective.py``). Otherwise the error is whatever the step returns. ``scorer.py`` covers both.
"""
