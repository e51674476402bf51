"""Recognising the rows in each training batch, and building batches of any of those rows again.

A *row* is one training example. Its *key* is a hash that is the same in every run, its *id* is its
number in order of arrival, and its *index* is its position in the user's data set. ``intake.py``
is the way in. It keeps rows in a ``RowTable`` if they can be stored, and else in ``IndexedRows``.
"""
