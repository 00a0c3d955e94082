"""A user's function, traced anew on every call so that nothing about it can be stale."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxdnm.tracing.keys import Key
from jaxdnm.tracing.recording import Recording, record
from jaxdnm.tracing.replay import Body


@dataclass(frozen=True, eq=False)
class Traced:
    """A function without its numbers, called as `traced(values, *arguments)`."""

    body: Body
    output: Any  # A pytree of types.
    key: Hashable
    primitives: frozenset[str]

    def __call__(
        self, values: Sequence[Any], *arguments: Any, on_spread: Callable[[Any], Any] = lambda a: a
    ) -> Any:
        leaves = self.body.run(values, on_spread, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)


def trace(
    function: Callable[..., Any], *arguments: Any, without_reverse_rules: bool = False
) -> tuple[Traced, list[Any]]:
    """`function` for arguments like these, and the arrays and numbers that it closes over."""
    recording, output = _record(function, arguments, without_reverse_rules)
    key = Key(recording.key, jax.tree.structure((arguments, output)))
    return Traced(recording.body, output, key, recording.primitives), recording.values


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """A key for all that `function` does, its numbers included."""
    return _record(function, arguments, False)[0].sealed_key()


def _record(
    function: Callable[..., Any], arguments: tuple[Any, ...], without_reverse_rules: bool
) -> tuple[Recording, Any]:
    with jax.default_matmul_precision("highest"):
        # The new lambda gets past JAX's own cache, which knows only a function's identity.
        jaxpr, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        types = jax.tree.structure(output).unflatten(jaxpr.out_avals)
        return record(jaxpr, without_reverse_rules=without_reverse_rules), types
