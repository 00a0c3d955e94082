"""What the host keeps of a problem from call to call: patterns, orderings and the last factor."""

from collections.abc import Hashable
from typing import Any

from jaxdnm.status import Cause


class SparsityCache:
    """Nothing on it is trusted: each matrix is checked against the function as it is now."""

    def __init__(self, is_automatic: bool = False) -> None:
        # If so, a factor that costs more than iterating would is refused.
        self.is_automatic = is_automatic
        self.items: dict[Hashable, Any] = {}
        self.parts: dict[str, SparsityCache] = {}
        self.indices: Hashable = None

    def part(self, name: str) -> "SparsityCache":
        """For a problem that is derived from this one."""
        return self.parts.setdefault(name, SparsityCache(self.is_automatic))

    def adopt(self, indices: Hashable) -> None:
        """Patterns grow by union, so those of another graph must go."""
        if indices != self.indices:
            self.indices, self.items = indices, {}
            for part in self.parts.values():
                part.adopt(object())


class Refusal(Exception):
    """The problem is not one for the sparse solver."""

    def __init__(self, cause: Cause) -> None:
        self.cause = cause
