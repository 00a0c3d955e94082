"""A recorded function, and how to run it again on any values."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import source_info_util

from jaxdnm._jax.retyping import bind, retyped

Run = Callable[..., Sequence[Any]]


class Operation(NamedTuple):
    """One operation. It is called as `action(bodies, *operands)` and returns a list.

    An index from zero up names an input or an earlier result. A negative one, ~i, names value i.
    """

    action: Any
    operands: tuple[int, ...]
    bodies: tuple[tuple["Body", tuple[int, ...]], ...]  # Each with the values that it reads.
    context: Any
    source: Any


class Body(NamedTuple):
    """A function that holds none of the numbers that it reads."""

    steps: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def run(self, values: Sequence[Any], manner: "Manner", *inputs: Any) -> list[Any]:
        known = list(inputs)

        def read(indices: Sequence[int]) -> list[Any]:
            return [known[i] if i >= 0 else values[~i] for i in indices]

        def runner(body: Body, indices: Sequence[int]) -> Run:
            return lambda *inner: body.run(read(indices), manner, *inner)

        for step in self.steps:
            action, operands = step.action, read(step.operands)
            if isinstance(action, Substitute):
                action = action._replace(known=manner.known_of(operands[0]))
            if manner.retype and isinstance(action, Bind):
                action = action._replace(params=retyped(action.params))
            names = source_info_util.current_name_stack() + step.source.name_stack
            with (
                source_info_util.user_context(step.source.traceback, name_stack=names),
                contextlib.nullcontext() if manner.retype else step.context.manager,
            ):
                results = action([runner(*body) for body in step.bodies], *operands)
                spreads = isinstance(action, Bind) and action.primitive.name == "pvary"
                known.extend(map(manner.on_spread, results) if spreads else results)
        return read(self.outputs)


class Manner(NamedTuple):
    """How to run a body."""

    # Maps each array that `shard_map`'s devices share, where it meets those that they do not.
    on_spread: Callable[[Any], Any]
    # It was traced on explicit axes, which the compiler now places.
    retype: bool
    # The inputs that are known to be positive definite, as arrays or as tuples that hold one
    # as `matrix`, beside what else is known of it.
    definite: Sequence[Any]

    def known_of(self, operand: Any) -> Any:
        for item in self.definite:
            if operand is getattr(item, "matrix", item):
                return True if item is operand else item
        return False


class Bind(NamedTuple):
    """A primitive with its parameters, as they were traced."""

    primitive: Any
    params: dict[str, Any]

    def __call__(self, bodies: list[Run], *operands: Any) -> Sequence[Any]:
        return bind(self.primitive, self.params, operands)


class Substitute(NamedTuple):
    """A function of one matrix, which is told whether that is known to be positive definite."""

    function: Run
    read: Callable[[Any], Sequence[Any]]  # Its results, where they are at hand.
    known: Any = False

    def __call__(self, bodies: list[Run], *operands: Any) -> Sequence[Any]:
        if not isinstance(self.known, bool):
            return self.read(self.known)
        return self.function(*operands, self.known)


def call(bodies: list[Run], *operands: Any) -> Sequence[Any]:
    return bodies[0](*operands)


def switch(bodies: list[Run], index: Any, *operands: Any) -> Sequence[Any]:
    return lax.switch(index, bodies, *operands)


class While(NamedTuple):
    test_constants: int
    body_constants: int

    def __call__(self, bodies: list[Run], *operands: Any) -> Sequence[Any]:
        first, second = self.test_constants, self.test_constants + self.body_constants
        return lax.while_loop(
            lambda state: bodies[0](*operands[:first], *state)[0],
            lambda state: bodies[1](*operands[first:second], *state),
            list(operands[second:]),
        )


class Scan(NamedTuple):
    constants: int
    carried: int
    length: int
    reverse: bool
    unroll: int

    def __call__(self, bodies: list[Run], *operands: Any) -> Sequence[Any]:
        first, second = self.constants, self.constants + self.carried

        def advance(state: Any, items: Any) -> tuple[Any, Any]:
            results = bodies[0](*operands[:first], *state, *items)
            return results[: self.carried], results[self.carried :]

        start, items = list(operands[first:second]), operands[second:]
        state, stacked = lax.scan(advance, start, items, self.length, self.reverse, self.unroll)
        return [*state, *stacked]


class Checkpoint(NamedTuple):
    prevent_cse: bool
    policy: Any

    def __call__(self, bodies: list[Run], *operands: Any) -> Sequence[Any]:
        kept = jax.checkpoint(bodies[0], prevent_cse=self.prevent_cse, policy=self.policy)
        return kept(*operands)
