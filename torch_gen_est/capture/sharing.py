"""How the ranks share the data out, when no distributed sampler says so."""

from contextlib import closing
from dataclasses import replace
from itertools import islice

from torch_gen_est.capture.batches import Layout
from torch_gen_est.capture.hashing import row_keys
from torch_gen_est.capture.source import Source
from torch_gen_est.ranks import Ranks


def pooled(source: Source, layout: Layout, ranks: Ranks) -> Source:
    """Describe all ranks' data together. Every rank must call it, and all get the same sizes."""
    if ranks.size == 1:
        return source
    head: list[int] = []
    if source.scan and source.ordered and not source.dealt:
        with closing(source.scan()) as batches:
            head = [key for batch in islice(batches, 1) for key in row_keys(layout.split(batch))]
    sizes, heads = zip(*ranks.gather((source.rows, tuple(head))), strict=True)
    if len(set(sizes)) > 1 or len(set(heads)) > 1:
        return replace(source, rows=None if None in sizes else sum(sizes), sharded=True)
    # Each rank draws from the whole data set, so between them they draw a row several times.
    return replace(source, resampled=True) if head else source
