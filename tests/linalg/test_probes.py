import itertools
import re

import numpy as np

from jaxdnm.linalg.probes import Probe, stream
from tests.helpers import ROOT

DRAW = r"np\.random\.(?!Generator\b)|random\.(key|PRNGKey)\([1-9]"


def test_no_probe_is_another_or_comes_from_an_everyday_seed():
    probes = np.array([stream(purpose).normal(size=400) for purpose in Probe])
    makers = np.random.default_rng, np.random.RandomState
    data = [make(seed).normal(size=400) for make, seed in itertools.product(makers, range(3000))]
    overlaps = probes @ np.vstack([probes, data]).T / 400
    assert np.all(np.diag(overlaps) > 0.7)
    np.fill_diagonal(overlaps, 0)
    assert np.max(np.abs(overlaps)) < 0.35


def test_the_package_draws_from_no_other_stream():
    sources = {path.name: path.read_text() for path in (ROOT / "jaxdnm").rglob("*.py")}
    drawing = [name for name, text in sources.items() if re.search(DRAW, text)]
    assert drawing == ["probes.py"]
