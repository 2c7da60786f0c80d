"""Which node computes what, so that none is made twice.

A `dict` would take a microsecond for each of millions of nodes. Here NumPy looks all keys up at
once in a table with one key per slot, and only those whose slot is taken go to a `dict`.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

KEY = np.dtype("S16")  # Four integers, as bytes.
SLOT_BITS = 21
MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)  # Any large odd numbers.
SURPLUS_BITS = np.uint64(64 - SLOT_BITS)
VACANT = 0  # The first node is a constant.


class Memo:
    def __init__(self) -> None:
        self._nodes, self._keys = np.zeros(2**SLOT_BITS, np.int32), np.zeros(2**SLOT_BITS, KEY)
        self._claims: list[np.ndarray] = []
        self._clashes: dict[bytes, int] = {}

    def find(self, rows: np.ndarray, offered: np.ndarray) -> np.ndarray:
        """The node of each row of four integers. A new row gets the one that it is `offered`."""
        keys = rows.view(KEY).ravel()
        slots = (rows.view(np.uint64) @ MIXERS >> SURPLUS_BITS).view(np.int64)
        # Of several writes to a slot the last stays, and that must be the first row's.
        (claiming,) = (self._nodes[slots] == VACANT).nonzero()
        claiming = claiming[::-1]
        claimed = slots[claiming]
        self._nodes[claimed], self._keys[claimed] = offered[claiming], keys[claiming]
        self._claims.append(claimed)
        nodes, (clashing,) = self._nodes[slots], (self._keys[slots] != keys).nonzero()
        if clashing.size:
            others = keys[clashing].tolist(), offered[clashing].tolist()
            nodes[clashing] = list(map(self._clashes.setdefault, *others))
        return nodes

    @contextlib.contextmanager
    def temporarily(self) -> Iterator[None]:
        """Forget afterward what is learnt within. No key outlives the one that took its slot."""
        claims, clashes = len(self._claims), len(self._clashes)
        yield
        for claimed in self._claims[claims:]:
            self._nodes[claimed] = VACANT
        del self._claims[claims:]
        for _ in range(len(self._clashes) - clashes):
            self._clashes.popitem()
