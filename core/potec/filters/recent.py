"""A cache of what has been worked out for the filters that were used last."""

import threading
from collections import OrderedDict
from typing import Generic, TypeVar

Value = TypeVar("Value")
MAX_CACHE_BYTES = 64 * 2**20
MIN_FILTERS = 4


class RecentFilters(Generic[Value]):
    """Least recently used, by a filter's text. Threads may share it."""

    def __init__(self, bytes_each: int) -> None:
        self._capacity = max(MAX_CACHE_BYTES // bytes_each, MIN_FILTERS)
        self._values: OrderedDict[str, Value] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, text: str) -> Value | None:
        with self._lock:
            value = self._values.get(text)
            if value is not None:
                self._values.move_to_end(text)
            return value

    def put(self, text: str, value: Value) -> None:
        with self._lock:
            self._values[text] = value
            self._values.move_to_end(text)
            if len(self._values) > self._capacity:
                self._values.popitem(last=False)
