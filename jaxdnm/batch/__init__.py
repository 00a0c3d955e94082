"""`jax.vmap` in chunks, over every device and host."""

from jaxdnm.batch.mapping import batch_map

__all__ = ["batch_map"]
