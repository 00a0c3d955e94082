"""Compiles a small JAX function of one instance to a single kernel, which runs it on a batch.

`docs/layout.md` gives the steps.
"""

from jaxdnm._kernel.calls import Request, in_one_kernel
from jaxdnm._kernel.compiler import SizeLimits
from jaxdnm._kernel.mapping import Mapped

__all__ = ["Mapped", "Request", "SizeLimits", "in_one_kernel"]
