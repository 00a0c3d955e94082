"""The fast path of `karcher_mean`."""
