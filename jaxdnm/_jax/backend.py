"""The one place that decides whose code is taken: a CPU's, or an accelerator's.

All of that code is plain JAX. So `path_of` lets a CPU run a GPU's path, or compile it for a card.
"""

import contextlib
from collections.abc import Callable
from typing import Any, Literal

import jax
from jax import Array, lax

# JAX keys its own caches by this value, and `cache.py` keys ours.
_chosen = jax.make_user_context(default_value=None)
_allows_kernels = jax.make_user_context(default_value=True)


def path_of(name: Literal["cpu", "gpu", "tpu"] | None) -> contextlib.AbstractContextManager[Any]:
    """Within it, this thread takes that platform's code on any device."""
    return _chosen(name)


def chosen_path() -> Any:
    return _chosen.value


def allowing_kernels(are_allowed: bool) -> contextlib.AbstractContextManager[Any]:
    """If not, XLA compiles all that this thread traces within it."""
    return _allows_kernels(are_allowed)


def allows_kernels() -> bool:
    return _allows_kernels.value


def platform() -> str:
    return _chosen.value or jax.default_backend()


def takes_cpu_path() -> bool:
    return platform() == "cpu"


def runs_on_cpu() -> bool:
    """Whichever path is taken. Only the hardware's own limits may depend on this."""
    return jax.local_devices()[0].platform == "cpu"


def by_platform(a: Array, **kernels: Callable[[Array], Any]) -> Any:
    """Apply the kernel for `cpu`, `gpu` or `tpu`. Unless a path is chosen, lowering picks it."""
    if _chosen.value is not None:
        return kernels[_chosen.value](a)
    cpu, gpu, other = kernels["cpu"], kernels["gpu"], kernels["tpu"]
    return lax.platform_dependent(a, cpu=cpu, cuda=gpu, rocm=gpu, default=other)
