"""Look entries up in a list of them."""

import numpy as np

COLUMN_BITS = 32


def locate(listed: tuple[np.ndarray, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The position of each entry among the `listed` rows and columns, or their number if none."""
    keys, wanted = _keys(*listed), _keys(rows, columns)
    order = np.argsort(keys)
    nearest = np.append(order, len(keys))[np.searchsorted(keys[order], wanted)]
    return np.where(np.append(keys, -1)[nearest] == wanted, nearest, len(keys))


def locate_either_way(
    listed: tuple[np.ndarray, ...], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """As `locate`, where an entry and its mirror image are the same."""
    lower = np.maximum(*listed), np.minimum(*listed)
    return locate(lower, np.maximum(rows, columns), np.minimum(rows, columns))


def _keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return rows.astype(np.int64) << COLUMN_BITS | columns
