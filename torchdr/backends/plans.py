"""What a solver or a network keeps from one call to the next, so as not to work it out again."""

import threading
from collections.abc import Hashable
from typing import Any

# Training needs two for a shape: one forward, and one in reverse.
_MOST_PLANS = 4
_LOCK = threading.Lock()


class Plans:
    """The few that were used last. A copy of it, or a pickle, is empty.

    Whoever uses a plan takes it out meanwhile, so two threads never share one.
    """

    def __init__(self) -> None:
        self.kept: dict[Hashable, Any] = {}

    def take(self, key: Hashable) -> Any:
        with _LOCK:
            return self.kept.pop(key, None)

    def keep(self, key: Hashable, plan: object) -> None:
        with _LOCK:
            self.kept[key] = plan
            while len(self.kept) > _MOST_PLANS:
                del self.kept[next(iter(self.kept))]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Plans, ()
