"""Whether a mean takes its own iteration, and whether that becomes one kernel."""

from jax import Array

from jaxdnm._kernel import Request
from jaxdnm.estimators.common import Call, takes_shortcuts
from jaxdnm.estimators.karcher import layouts
from jaxdnm.programs.compiler import request_if


def has_fast_path(call: Call, mats: Array) -> bool:
    is_kernel = kernel_for(call, mats) is not None
    suits = layouts.suits_a_kernel(mats) if is_kernel else layouts.has_layout(mats)
    return suits and takes_shortcuts(call, mats)


def kernel_for(call: Call, mats: Array) -> Request | None:
    return request_if(layouts.suits_a_kernel(mats), call.settings)
