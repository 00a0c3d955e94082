"""The two ways in which traced code may depend on whether it becomes one kernel.

A solve is traced once, before its compiler is chosen. So each is a primitive, which XLA and the
kernel compiler read differently. Neither may be differentiated.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import unmapped_aval

from jaxdnm._jax import primitives
from jaxdnm._jax.control import own_settings

Form = Callable[[Array], Array]


def busy_share(anchor: Array) -> Array:
    """The share of a vector's lanes, or of a warp's threads, that run this code. In XLA it is one.

    The `anchor` is any scalar that changes on each iteration of the loop which asks.
    """
    return _busy_lanes.bind(anchor)


def by_compiler(a: Array, shape: tuple[int, ...], xla: Form, kernel: Form) -> Array:
    """One of two equivalent functions, which close over no array. The other is never traced.

    The result has this `shape`, and the dtype and rank of `a`.
    """
    kind = jax.typeof(a).update(shape=shape, weak_type=False)
    return _by_compiler.bind(a, xla=xla, kernel=kernel, kind=kind)


def _batch_forms(
    batch: Any, operands: Sequence[Array], axes: Any, *, xla: Form, kernel: Form, kind: Any
) -> tuple[Array, int]:
    forms = {"xla": jax.vmap(xla, axes[0]), "kernel": jax.vmap(kernel, axes[0])}
    kind = unmapped_aval(batch.size, 0, kind, batch.explicit_mesh_axis)
    return _by_compiler.bind(*operands, **forms, kind=kind), 0


_busy_lanes = primitives.primitive(
    "busy_lanes",
    lambda anchor: jnp.ones_like(anchor, np.float32),
    lambda anchor: anchor.update(dtype=np.dtype(np.float32), weak_type=False),
)
primitives.define_batching(_busy_lanes, lambda _, operands, axes: (busy_share(*operands), axes[0]))

_by_compiler = primitives.primitive(
    "by_compiler",
    own_settings(lambda a, *, xla, kernel, kind: xla(a)),
    lambda a, *, xla, kernel, kind: kind,
    *("xla", "kernel", "kind"),
)
primitives.EXPANSIONS[_by_compiler] = lambda a, *, xla, kernel, kind: kernel(a)
primitives.define_batching(_by_compiler, _batch_forms)
