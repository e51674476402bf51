"""The tests. Every process of theirs imports this file before torch and Lightning."""

import gc
import os

# Python's default spends a fifth of an import of Lightning on collecting garbage.
gc.set_threshold(50_000)
# The models are tiny, and the idle threads of NumPy and torch would spin on the other test's core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
