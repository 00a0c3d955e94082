import numpy as np
import pytest

import jaxdnm as dnm
from tests.helpers import BURES


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: dnm.karcher_mean([np.eye(2)], metric="riemann"), "metric must be one of"),
        (lambda: dnm.karcher_mean([-np.eye(2)], metric=BURES), r"mats\[0\] is not positive"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), [[1, 0], [1, 1]]), r"points\[1\] is not on"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), [[1, np.nan]]), r"points\[0, 1\] is nan"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), [1, 0]), r"need shape \(k, 2\)"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), np.zeros((0, 2))), "empty"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), np.eye(2), [1]), "one for each point"),
        (lambda: dnm.frechet_mean(dnm.Sphere(2), np.eye(2), [1, -1]), "negative"),
        (lambda: dnm.frechet_mean(dnm.Stiefel(2, 1), [[[1], [0]]]), "Stiefel offers no log"),
        (lambda: dnm.tyler_scatter(np.eye(3), shrinkage=1.5), "between 0 and 1"),
        (lambda: dnm.tyler_scatter(np.eye(3), shrinkage=np.nan), "between 0 and 1"),
        (lambda: dnm.tyler_scatter(np.eye(2, 8), shrinkage=0.75), "shrinkage must be over 0.75"),
        (lambda: dnm.tyler_scatter(np.ones((9, 2)), shrinkage=0.1), "span 1 of 2"),
        (lambda: dnm.tyler_scatter([[1, np.inf]], shrinkage=0.9), "not finite"),
        (lambda: dnm.student_t_fit(1j * np.eye(2), 4), "must be real"),
    ],
)
def test_bad_input_is_refused_by_name(call, complaint):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=complaint):
        call()
