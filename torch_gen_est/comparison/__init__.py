"""Comparing the runs of several candidates, row by row."""
