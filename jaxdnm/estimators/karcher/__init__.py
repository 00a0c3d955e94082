"""The fast paths of `karcher_mean`."""
