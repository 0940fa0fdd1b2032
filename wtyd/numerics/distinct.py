"""Find the different rows of a table of whole numbers, so that each is worked on once."""

import numpy as np
import pandas as pd

DENSE = 8  # keys whose range is at most so many times their number are looked up in a table, and not hashed


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `columns` [n]: [K] an example of each different row, and [n] each row's place among those.

    If the first column is sorted, so is that of the examples. The columns' ranges must multiply to under 2^63.
    """
    keys = columns[0]
    for column in columns[1:] if len(keys) else ():
        # Packed tightly, since pandas' hash would crowd keys that differ only in their high bits.
        low = column.min()
        keys = keys * (column.max() - low + 1) + (column - low)
    place, count = _numbered(keys)
    examples = np.empty(count, dtype=np.int64)
    examples[place] = np.arange(len(place))
    return examples, place


def counted_by_owner(owner: np.ndarray, values: np.ndarray, owners: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each owner's equal `values` [n], taken once: [K] their places, [K] their counts, and each owner's first of them.

    `owner` [n] is sorted, and numbers so many `owners`.
    """
    examples, place = distinct_rows(owner, values)
    return examples, np.bincount(place), np.searchsorted(owner[examples], np.arange(owners))


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, int]:
    """[n] a number for each different key, and how many there are."""
    if not len(keys) or (size := int(keys.max()) - int(keys.min()) + 1) > DENSE * len(keys):
        place, different = pd.factorize(keys, size_hint=min(len(keys), 2**14))
        return place, len(different)
    keys, is_seen, numbers = keys - keys.min(), np.zeros(size, dtype=bool), np.empty(size, dtype=np.int32)
    is_seen[keys] = True
    seen = np.flatnonzero(is_seen)
    numbers[seen] = np.arange(len(seen))
    return numbers.take(keys).astype(np.int64), len(seen)
