"""A thread-safe segmented LRU cache. Keys used once cannot evict keys used twice."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

_V = TypeVar("_V")


class Cache(Generic[_V]):
    """Least recently used, in two segments. It is safe to share between threads.

    An entry starts on probation and is protected once it is asked for again. A stream of keys that
    never come back, as when meters drop out at random, only ever evicts others like them.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._most_protected = size - max(1, size // 4)
        self._probation: OrderedDict[str, _V] = OrderedDict()
        self._protected: OrderedDict[str, _V] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._probation) + len(self._protected)

    def __contains__(self, key: str) -> bool:
        with self._lock:
            return key in self._protected or key in self._probation

    def get(self, key: str) -> _V | None:
        with self._lock:
            if key in self._probation:
                self._protected[key] = self._probation.pop(key)
            if (value := self._protected.get(key)) is not None:
                self._protected.move_to_end(key)
            if len(self._protected) > self._most_protected:
                demoted, its_value = self._protected.popitem(last=False)
                self._probation[demoted] = its_value
            return value

    def put(self, key: str, value: _V) -> None:
        with self._lock:
            (self._protected if key in self._protected else self._probation)[key] = value
            if len(self) > self._size:
                self._probation.popitem(last=False)

    def fetch(self, key: str, make: Callable[[], _V]) -> _V:
        """The cached value, or else a new one. Two threads that both miss make one each."""
        if (value := self.get(key)) is None:
            self.put(key, value := make())
        return value

    def values(self) -> list[_V]:
        """Protected entries first, and the most recent of each segment first. It is not a use."""
        with self._lock:
            return [*reversed(self._protected.values()), *reversed(self._probation.values())]
