"""What every manifold offers to users."""

import abc
import dataclasses
import inspect
import math
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdnm._jax.arrays import as_count, flatten
from jaxdnm._jax.control import own_settings
from jaxdnm._jax.meshes import placed_by_compiler
from jaxdnm.linalg.basic import dot, epsilon, norm, safe_sqrt
from jaxdnm.manifolds.coordinates import Coordinates, EmbeddedCoordinates, Point, Tangent
from jaxdnm.manifolds.general_metric import GeneralMetricCoordinates
from jaxdnm.manifolds.stacks import GEOMETRY, demand_one_point, over_stacks

Field = Literal["real", "complex", "either"]


@dataclasses.dataclass(frozen=True)
class Slot:
    """The shape and number field of one array in a point."""

    shape: tuple[int, ...]
    field: Field = "real"
    is_definite: bool = False
    is_semidefinite: bool = False


class Manifold(abc.ABC):
    """A Riemannian manifold whose points and tangent vectors are arrays of one shape.

    A subclass defines `dim`, `project`, `random_point`, `contains`, and `retract` or `exp`.
    It defines `inner` only if the metric is not Frobenius. It needs no formula for a
    gradient, a Hessian or a connection. Its methods are written for one point.
    """

    # Whether it is known to have no infinity or edge that a solve could run off to.
    _is_compact = False
    # Whether many arrays stand for each point. If so, it defines `_gauge_slopes`,
    # `_regauged` and `_nudged`.
    _is_quotient = False
    # The methods whose own formulas serve a stack for `y`, beside one `x`.
    _takes_stack_for_y: ClassVar[tuple[str, ...]] = ()
    # What to add when a point comes in the wrong containers.
    _layout_hint = ""
    # A complex manifold shares its real kin's formulas, which are written with adjoints.
    _field: ClassVar[Field] = "real"

    if TYPE_CHECKING:  # At run time a subclass may use a property, a field or an attribute.

        @property
        def dim(self) -> int: ...

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_built_in(cls):
            for name, method in list(vars(cls).items()):
                if inspect.isfunction(method) and not name.startswith("_"):
                    method = over_stacks(method) if name in GEOMETRY else method
                    setattr(cls, name, own_settings(placed_by_compiler(method)))

    @abc.abstractmethod
    def project(self, x: Point, v: Tangent) -> Tangent:
        """The tangent vector at `x` nearest to the ambient array `v`.

        It must be linear in `v`, and differentiable in `x` near the manifold.
        """

    @abc.abstractmethod
    def random_point(self, key: Array) -> Point:
        """A random point, in JAX's default precision."""

    @abc.abstractmethod
    def contains(self, x: Point) -> Array:
        """Whether `x` lies on the manifold, up to rounding."""

    @own_settings
    @placed_by_compiler
    @over_stacks
    def inner(self, x: Point, u: Tangent, v: Tangent) -> Array:
        """The metric at `x`."""
        return dot(flatten(u), flatten(v))

    @placed_by_compiler
    @over_stacks
    def norm(self, x: Point, v: Tangent) -> Array:
        """The length of the tangent vector `v`."""
        return safe_sqrt(jnp.maximum(self.inner(x, v, v), 0))

    def exp(self, x: Point, v: Tangent) -> Point:
        """Where the geodesic that leaves `x` with velocity `v` is at time one."""
        raise NotImplementedError(f"{type(self).__name__} offers no exp; define exp or retract.")

    @over_stacks
    def retract(self, x: Point, v: Tangent) -> Point:
        """A cheap stand-in for `exp` that agrees with it to first order at least."""
        return self.exp(x, v)

    def log(self, x: Point, y: Point) -> Tangent:
        """A shortest tangent vector `v` with `exp(x, v) = y`."""
        raise NotImplementedError(f"{type(self).__name__} offers no log or dist.")

    @placed_by_compiler
    @over_stacks
    def dist(self, x: Point, y: Point) -> Array:
        """The length of a shortest geodesic from `x` to `y`."""
        return safe_sqrt(self.squared_dist(x, y))

    @over_stacks
    def squared_dist(self, x: Point, y: Point) -> Array:
        """The square of `dist`. Unlike `dist(x, y) ** 2`, its Hessian is right at `x = y`."""
        v = self.log(x, y)
        return self.inner(x, v, v)

    @over_stacks
    def transport(self, x: Point, y: Point, v: Tangent) -> Tangent:
        """Carry `v` from `x` to `y`: in parallel where a formula exists, else by projection."""
        return self.project(y, v)

    @own_settings
    @placed_by_compiler
    def random_tangent(self, key: Array, x: Point) -> Tangent:
        """A tangent vector of length one, in a uniformly random direction."""
        demand_one_point(self, "random_tangent", x)
        coordinates = self._coordinates()
        frame = coordinates.frame(jax.tree.map(jnp.asarray, x))
        noise = jax.random.normal(key, (coordinates.size(frame),), flatten(x).dtype)
        local = coordinates.tangent_part(frame, noise)
        return coordinates.from_local(frame, local / jnp.maximum(norm(local), epsilon(local)))

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, vars(self).values()))})"

    def _coordinates(self) -> Coordinates:
        """How solvers see this manifold. The defaults need only the public methods."""
        if type(self).inner is Manifold.inner:
            return EmbeddedCoordinates(self)
        return GeneralMetricCoordinates(self)

    def _slots(self) -> Any:
        """A pytree of `Slot`, laid out like a point."""
        example = jax.eval_shape(lambda: self.random_point(jax.random.key(0)))
        return jax.tree.map(
            lambda leaf: Slot(leaf.shape, "complex" if jnp.iscomplexobj(leaf) else "real"), example
        )

    def _laid_out_as(self, x: Any) -> "Manifold":
        """This manifold, with its points in the containers that `x` has, where it may choose."""
        return self

    def _gauge_slopes(self, x: Point, differential: Tangent) -> Array:
        """A row for each quotient: the slope among the arrays for `x`, and the most it could be."""
        return jnp.zeros((0, 2), flatten(x).dtype)

    def _regauged(self, x: Point) -> Point:
        """A point or a tangent vector, with a generic change of each quotient's basis."""
        return x

    def _nudged(self, x: Point) -> Point:
        """`x`, with each quotient moved a good part of its size in a generic direction."""
        return x

    def _nearest(self, x: Any) -> Any:
        """A point or a stack, in NumPy or JAX, moved onto the manifold if it was only rounded."""
        return x

    def _plainly_contains(self, x: Any) -> bool:
        """A test in NumPy that a point or a stack is on the manifold, and needs no `_nearest`.

        If it fails, `contains` must decide.
        """
        return False

    def _complaint(self, name: str, x: Point) -> str:
        """Why `contains` refused the finite, concrete `x`."""
        nearby = self.retract(x, jax.tree.map(jnp.zeros_like, x))
        offset = float(norm(flatten(nearby) - flatten(x)))
        measure = f": it is off by {offset:.3g}" if offset > 0 else ": `contains` refuses it"
        return f"{name} is not on {self!r}{measure}."

    def _noise(self, key: Array, *shape: int) -> Array:
        return jax.random.normal(key, shape, complex if self._field == "complex" else float)

    def _fits(self, x: Point) -> bool:
        """Whether `x` has the shapes and the number field of a point."""
        slots, arrays = self._slots(), x
        if isinstance(slots, Slot):
            slots, arrays = [slots], [x]
        shapes = [jnp.shape(array) for array in arrays]
        is_in_field = self._field == "complex" or not any(map(jnp.iscomplexobj, arrays))
        return shapes == [slot.shape for slot in slots] and is_in_field

    def _check_sizes(self, **least: int) -> None:
        """Validate the named fields of a frozen dataclass, and store them as plain integers."""
        for field, bound in least.items():
            name = f"{type(self).__name__}'s {field}"
            object.__setattr__(self, field, as_count(name, getattr(self, field), bound))


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxdnm.")


def nearest_on(manifold: Manifold, x: Any) -> Any:
    """`_nearest`, unless a subclass has its own `contains`, and so perhaps other points."""
    is_ours = getattr(manifold.contains, "__module__", "").startswith("jaxdnm.")
    return manifold._nearest(x) if is_ours else x


def as_inexact(x: Any) -> Array:
    """A copy, since JAX cannot pass a NumPy array that `vmap` maps to a custom derivative."""
    return jnp.array(x, jnp.result_type(x, float))


def rounding_allowance(x: Array | np.ndarray) -> float:
    """How far off a constraint a point may be: half its digits, lost in earlier arithmetic."""
    return math.sqrt(epsilon(x))
