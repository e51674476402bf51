"""Recognising a training step's per-row loss by experiment.

``match.py`` proposes pairs of a tap and a loss, and ``verify.py`` tests them against the step. If
the user has passed ``loss=``, ``given_loss.py`` finds the tap for it. A step whose loss is not
recognised is still followed, as a black box, without what needs each row's prediction.
"""
