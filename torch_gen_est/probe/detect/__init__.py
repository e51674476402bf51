"""Recognising a step's loss by experiment. Failing to only costs per-row results."""
