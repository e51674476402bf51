"""Collecting the scores of many batches without fragmenting the heap."""

from collections.abc import Collection, Iterable, Sequence

from torch import Tensor

from torch_gen_est.folds.copies import Scored


def packed(pieces: Iterable[Scored], batches: Collection[Sequence[Tensor]]) -> list[Scored]:
    """The pieces, copied into one as they come. Any that differ in shape or type follow it.

    A small result that outlives its batch lands in the memory that the batch's activations have
    just left. The next batch's then do not fit there, so the heap would grow with every batch.

    Args:
        batches: Lists of the batches of row ids that the pieces are the scores of.
    """
    if all(len(own) <= 1 for own in batches):  # There is no next batch.
        return list(pieces)
    rows = sum(ids.shape[0] for own in batches for ids in own)
    columns: list[Tensor] = []
    others, filled = [], 0
    for piece in pieces:
        columns = columns or [values.new_empty(rows, *values.shape[1:]) for values in piece]
        places = [column[filled : filled + piece[0].shape[0]] for column in columns]
        pairs = list(zip(places, piece, strict=True))
        if all(place.shape == given.shape and place.dtype == given.dtype for place, given in pairs):
            for place, given in pairs:
                place.copy_(given)
            filled += piece[0].shape[0]
        else:
            others.append(piece)
    return [tuple(column[:filled] for column in columns), *others] if filled else others
