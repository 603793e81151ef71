"""A cache in memory, in front of the one on disk."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from nlpfilter.caching import store

T = TypeVar("T")


class Shelf:
    """The most recently used results of costly work, shared between problems and threads."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], T], lasting_key: Any = None) -> T:
        """With a key that holds in every process, the item is also kept on disk."""
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
        item = store.remembered(lasting_key, build)
        with self._lock:
            item = self._items.setdefault(key, item)
            while len(self._items) > self._capacity:
                self._items.popitem(last=False)
        return item


def digest(arrays: Sequence[np.ndarray]) -> bytes:
    """A short key for the contents of arrays whose shapes are known."""
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(array.tobytes())
    return summary.digest()
