"""Running every case in every sample, on any executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass

from gridbazaar.errors import SolveError
from gridbazaar.runner import Mode, run
from gridbazaar.scenario.programs import Program
from gridbazaar.scenario.schema import Scenario
from gridbazaar.studies.pool import LocalPool
from gridbazaar.studies.programs.indices import Measured, measure
from gridbazaar.studies.programs.sampling import Sample
from gridbazaar.studies.programs.variants import variant

Progress = Callable[[int, int], None]
"""Told how many runs are done, and how many there are."""


@dataclass(frozen=True)
class Job:
    forecast: Scenario
    sample: Sample
    program: Program | None
    mode: Mode


def solve(job: Job) -> Measured | str:
    """What the run measured, or else why it did not clear."""
    scenario = variant(job.forecast, job.sample, job.program)
    try:
        return measure(scenario, run(scenario, job.mode).require_converged())
    except SolveError as error:
        return str(error)


def solve_all(
    jobs: Sequence[Job], executor: Executor | None, on_progress: Progress | None
) -> list[Measured | str]:
    if executor is None:
        with LocalPool() as pool:
            return solve_all(jobs, pool, on_progress)
    futures = [executor.submit(solve, job) for job in jobs]
    try:
        for done, future in enumerate(as_completed(futures), start=1):
            future.result()
            if on_progress:
                on_progress(done, len(jobs))
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return [future.result() for future in futures]
