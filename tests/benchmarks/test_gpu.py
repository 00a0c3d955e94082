"""The part that runs on a GPU, and the census of what it compiles."""

import numpy as np
import pytest

from benchmarks.runners import device_jobs, gpu, hlo
from tests.helpers import run_python

PROGRAM = """
%fused (p: f64[100,4]) -> f64[100,1] {
  %p = f64[100,4]{1,0} parameter(0)
  ROOT %first = f64[100,1]{1,0} slice(%p), slice={[0:100], [0:1]}
}

%body (state: f64[100,4]) -> f64[100,4] {
  %state = f64[100,4]{1,0} parameter(0)
  %column = f64[100,1]{1,0} fusion(%state), kind=kLoop, calls=%fused
  ROOT %both = (f32[10]{0}, s8[999]{0}) custom-call(%column), custom_call_target="cusolver_x"
}

ENTRY %main (x: f64[100,4]) -> f64[100,4] {
  %x = f64[100,4]{1,0} parameter(0)
  ROOT %loop = f64[100,4]{1,0} while(%x), body=%body, config={"known_trip_count":{"n":"3"}}
}
"""


def test_the_census_counts_trips_slices_and_library_calls():
    each_trip = (800 + 800) + (800 + 40)
    assert hlo.Module(PROGRAM).work() == (6, 3 * each_trip, {"cusolver_x": 3})


def test_a_wrong_answer_and_a_failure_are_faults():
    job, yes = device_jobs.means(np.float64, 3), np.ones(3, bool)
    exact = np.zeros(3)
    assert gpu.faults_of(job, exact, yes) == []
    assert gpu.faults_of(job, job.errors(job.data[:, 0]), yes) == ["3 false successes"]
    assert gpu.faults_of(job, exact, np.arange(3) > 0) == ["1 failures"]


@pytest.mark.slow
def test_the_main_job_runs_to_checked_answers_without_the_other_rivals():
    output = run_python(
        """
        import runpy, sys
        sys.modules.update(dict.fromkeys(["matplotlib", "pymanopt", "pyriemann", "sklearn"]))
        sys.argv = ["benchmarks", "gpu", "--only", "means of seven tensors, float32"]
        runpy.run_module("benchmarks", run_name="__main__")
    """,
        JAX_PLATFORMS="cpu",
    )
    assert "968 of 968" in output and "with 0 faults" in output and "no GPU was timed" in output
