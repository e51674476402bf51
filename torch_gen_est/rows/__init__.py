"""Which training rows a batch holds, and how to get any of them back.

``known.py`` has what all kinds of rows share. A data set with indices is followed by
``by_index.py``, and any other source of batches by ``by_content.py``.
"""
