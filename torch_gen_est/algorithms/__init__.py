"""The mathematics: tensors in, tensors out, with no knowledge of modules, loaders or Lightning.

The Onsager correction has two forms. ``recursion`` is the paper's Algorithm 1, and describes the
features by a ``spectrum``. ``tangents`` works from the rows themselves, one ``stretch`` of steps at
a time. Both follow ``sgd_rule``, and are fed by ``derivatives``. ``intervals`` puts error bars on
the test error, and ``conformal`` on single predictions. docs/how-it-works.md gives an overview.

The Onsager files share these terms:

- There are m training rows, n features and C outputs. The first layer has width q.
- A row's *pre-activation* ``u`` (q,) is the first layer's output for that row.
- Its *pre-gradient* ``g`` (q,) and its *curvature* ``L`` (q, q) are the first and the second
  derivative of a step's loss in ``u``. Both include the row's weight in that loss.
- Its *pull* is a sum of its pre-gradients times their learning rates. Training has moved the
  weights against the pull, so adding the pull back undoes what the row taught the first layer.
- Its *scale* ``c`` is the squared length of its features, over the mean of that for all rows.
"""
