import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxdnm._jax.transposing import transposed
from jaxdnm._jax.unrolling import unrolled
from tests.helpers import assert_close, seeds

BATCH = 7
PRODUCTS = [
    "bli,bij->blj", "lbi,ij->jlb", "li,bji->lbj", "bli,bljk->bkij", "bijl,blk->bjik",
    "bil,bjl->bji", "blij,bli->bjl", "lbi,lj->bij", "bli,bli->b", "bkjl,blij->bjik",
]  # fmt: skip


@given(seed=seeds, spec=st.sampled_from(PRODUCTS), on_cpu=st.booleans())
def test_products_and_sums_through_control_flow_are_numpys(seed, spec, on_cpu):
    rng = np.random.default_rng(seed)
    sizes = dict(zip("ijk", rng.integers(1, 7, 3), strict=True), b=BATCH, l=23)
    terms = spec.partition("->")[0].split(",")
    a, b = (rng.normal(size=[sizes[axis] for axis in term]) for term in terms)

    def formula(xp, a, b):
        product = xp.einsum(spec, a / (2 + xp.sin(a.max(0, keepdims=True))), b)
        return product, product.sum(-1), xp.cumsum(a, -1).min(1)

    def controlled(a, b):
        a = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * 2), (0, a))[1]
        return lax.cond(a.sum() > 0, lambda: formula(jnp, a, b), lambda: formula(jnp, -a, b))

    traced = jax.make_jaxpr(controlled)(a, b)
    rewritten = transposed(unrolled(traced.jaxpr, BATCH if on_cpu else None), BATCH)
    found = jax.core.eval_jaxpr(rewritten, traced.consts, a, b)
    for ours, theirs in zip(found, formula(np, 4 * np.sign(a.sum()) * a, b), strict=True):
        assert_close(ours, theirs)


def test_the_samples_come_last():
    traced = jax.make_jaxpr(lambda x: jnp.exp(x).sum())(np.ones((40, BATCH, 3)))
    equations = transposed(traced.jaxpr, BATCH).eqns
    shapes = [e.outvars[0].aval.shape for e in equations if e.primitive.name == "exp"]
    assert shapes == [(BATCH, 3, 40)]
