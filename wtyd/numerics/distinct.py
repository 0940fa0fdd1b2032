"""Find the different rows of a table of whole numbers, so that each is worked on once."""

import numpy as np
import pandas as pd


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `columns` [n]: [K] an example of each different row, and [n] each row's place among those.

    The examples are in the order in which their rows first appear. The columns' ranges must multiply to under 2^63.
    """
    keys = columns[0]
    for column in columns[1:] if len(keys) else ():
        # Packed tightly, since pandas' hash would crowd keys that differ only in their high bits.
        low = column.min()
        keys = keys * (column.max() - low + 1) + (column - low)
    place, different = pd.factorize(keys, size_hint=min(len(keys), 2**14))
    examples = np.empty(len(different), dtype=np.int64)
    examples[place] = np.arange(len(place))
    return examples, place
