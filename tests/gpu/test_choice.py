"""`--backend auto` goes by the size of the job and by the free memory, and says why."""

import sys

import pytest

import gpufair
from gpufair.compute.backend import LabelShape
from gpufair.gpu import backend as opening
from gpufair.gpu import device, jobs, screening
from gpufair.gpu.jobs import Job
from gpufair.runtime.errors import GpufairError
from tests.gpu.test_audits import CRS, audit, make_city

CITY = Job(4_600_000, 40, 800_000, LabelShape(100_000, 1, False), 999, (), False, False)


def said(result):
    (notice,) = (one for one in result.summary["notices"] if one.startswith("Running on"))
    return result.summary["backend"], notice


@pytest.fixture
def any_job_is_large(monkeypatch):
    monkeypatch.setattr(opening, "LEAST_GPU_SECONDS", 0)


def test_a_small_job_stays_on_the_cpu_without_importing_cupy(machine):
    backend, notice = said(audit("auto"))
    assert backend == "cpu" and "too small to repay starting a GPU" in notice
    assert "cupy" not in sys.modules


def test_a_large_job_takes_the_gpu_if_it_fits(machine, any_job_is_large):
    assert said(audit("auto")) == ("gpu", "Running on a stand-in: top cells by kernels, product by kernels.")
    machine.memory_bytes = 50_000_000  # enough for the trial
    assert said(audit("auto")) == (
        "cpu",
        "Running on the CPU: this job may need 0.13 GB on a stand-in, which has 0.05 GB free.",
    )
    assert said(audit("gpu"))[0] == "gpu"


def test_a_gpu_that_is_asked_for_fails_before_anything_is_read(machine):
    machine.memory_bytes = 0
    with pytest.raises(GpufairError, match="--backend gpu cannot run"):
        gpufair.audit("no such file", "nor this", backend="gpu")


def test_an_index_says_nothing_of_the_machine_that_made_it(machine, any_job_is_large, tmp_path):
    (movement, predictions), index = make_city("bernoulli", False), tmp_path / "city.index"
    gpufair.prepare(movement, index, crs=CRS, resolutions=(100,), shifts=1)
    assert said(gpufair.audit(index, predictions, permutations=99, verdict_only=True))[0] == "gpu"


@pytest.mark.parametrize(
    ("model", "search"), [("bernoulli", "paper"), ("multinomial", "thorough"), ("normal", "thorough")]
)
def test_a_job_runs_in_the_memory_that_it_is_said_to_need(machine, any_job_is_large, monkeypatch, model, search):
    """With the allowances that do not grow with the job cut down to the size of this one."""
    monkeypatch.setattr(jobs, "SPARE_BYTES", 1_000_000)
    monkeypatch.setattr(device, "SORT_SPARE_BYTES", 0)
    monkeypatch.setattr(screening, "FIRST_ROOM", 1000)
    needed = Job.device_bytes.fget

    def just_enough(job):
        machine.memory_bytes = needed(job)
        return 0

    monkeypatch.setattr(Job, "device_bytes", property(just_enough))
    assert said(audit("auto", model, search=search, resolutions=(50,), shifts=1))[0] == "gpu"
    assert machine.memory_bytes < 2 * jobs.SPARE_BYTES


@pytest.mark.parametrize(
    ("job", "threads", "worth"),
    [
        (CITY, 8, False),
        (CITY._replace(points=(CITY.stops,)), 2, True),
        (CITY._replace(labels=LabelShape(100_000, 1, True)), 2, True),
        (CITY._replace(permutations=9999), 8, True),
        (CITY._replace(permutations=9999, mined_on_host=True), 2, False),
    ],
)
def test_what_makes_a_job_worth_a_gpu(job, threads, worth):
    assert (job.cpu_seconds / threads >= jobs.LEAST_GPU_SECONDS) == worth
