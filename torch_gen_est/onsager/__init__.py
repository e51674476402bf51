"""The Onsager correction: out-of-sample predictions from the model's own training.

Training pulls the first layer's output for each row, its *pre-activation*, towards fitting that
row. The correction undoes that pull, and the rest of the model is then run on the result.

Start with ``algorithm_1.py``, which is the paper's algorithm in its six steps. ``method.py`` does
the same beside the user's own training. Its ``observer`` turns each optimizer step into an
observation, and a form of the ``correction`` turns those into each row's shift. ``assumptions`` and
``regime`` say which runs it can follow.

Shapes use m for the number of rows, n for the first layer's inputs (the *features*), q for its
width and C for the model's outputs. A row's *pre-gradient* g and its *curvature* L are the first
and second derivatives of its loss in its pre-activation.
"""
