"""A user's function, traced anew on every call so that nothing about it can be stale."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxdnm._jax.keys import Key
from jaxdnm._jax.meshes import explicit_mesh
from jaxdnm._jax.recording import Recording, record
from jaxdnm._jax.references import without_references
from jaxdnm._jax.replay import Body, Manner


@dataclass(frozen=True, eq=False)
class Traced:
    """A function without its numbers, called as `traced(values, *arguments)`."""

    body: Body
    output: Any  # A pytree of types.
    key: Hashable
    primitives: frozenset[str]
    on_explicit_mesh: bool

    def __call__(
        self,
        values: Sequence[Any],
        *arguments: Any,
        on_spread: Callable[[Any], Any] = lambda a: a,
        definite: Sequence[Any] = (),
    ) -> Any:
        manner = Manner(on_spread, self.on_explicit_mesh, definite)
        leaves = self.body.run(values, manner, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)


def trace(
    function: Callable[..., Any], *arguments: Any, without_reverse_rules: bool = False
) -> tuple[Traced, list[Any]]:
    """`function` for arguments like these, and the arrays and numbers that it closes over."""
    recording, output = _record(function, arguments, without_reverse_rules)
    key = Key(recording.key, jax.tree.structure((arguments, output)))
    explicit = explicit_mesh((recording.values, arguments)) is not None
    return Traced(recording.body, output, key, recording.primitives, explicit), recording.values


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """A key for all that `function` does, its numbers included."""
    return _record(function, arguments, False)[0].sealed_key()


def _record(
    function: Callable[..., Any], arguments: tuple[Any, ...], without_reverse_rules: bool
) -> tuple[Recording, Any]:
    with jax.default_matmul_precision("highest"):
        # The new lambda gets past JAX's own cache, which knows only a function's identity.
        jaxpr, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        types = jax.tree.unflatten(jax.tree.structure(output), jaxpr.out_avals)
        jaxpr = without_references(jaxpr)
        return record(jaxpr, without_reverse_rules=without_reverse_rules), types
