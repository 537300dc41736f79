"""Running a scenario in each sample under each program, and the indices that rank the runs."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import SolveError
from gridbazaar.common.workers import LocalPool
from gridbazaar.devices.base import Device
from gridbazaar.devices.loads import Curtailment, DemandResponse
from gridbazaar.market.programs.schema import Program, Programs, Weights
from gridbazaar.market.programs.terms import offer
from gridbazaar.market.setting import AgentSpec
from gridbazaar.results.result import Result
from gridbazaar.scenario.enrolment import enrolled
from gridbazaar.scenario.network.connections import SHED, reconnected
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.runner import Mode, run
from gridbazaar.studies.programs.sampling import Sample
from gridbazaar.time.horizon import Horizon

LOST_LOAD = "lost_load"
# That of Imani and others, over a base price of 15.
_LOST_LOAD_PER_BASE_PRICE = 400 / 15


def variant(forecast: Scenario, sample: Sample, program: Program | None) -> Scenario:
    sampled = running(as_sampled(forecast, sample), program, sample.number)
    return _with_shedding(reconnected(sampled))


def as_sampled(forecast: Scenario, sample: Sample) -> Scenario:
    agents = tuple(
        _owning(agent, *(_sampled(agent, device, sample) for device in agent.devices))
        for agent in forecast.agents
    )
    lines = {
        part.name: np.flatnonzero(out).tolist()
        for part, out in sample.outages.items()
        if part.kind == "line"
    }
    return reconnected(replace(forecast, agents=agents), lines)


def running(scenario: Scenario, program: Program | None, draw: int = 0) -> Scenario:
    programs = (scenario.setting.programs or Programs()).model_copy(update={"active": program})
    setting = scenario.setting.model_copy(update={"programs": programs})
    return enrolled(replace(scenario, setting=setting), draw)


def value_of_lost_load(scenario: Scenario) -> float:
    programs, uncertainty = scenario.setting.programs, scenario.setting.uncertainty
    assert programs is not None and programs.base_price is not None
    given = uncertainty.lost_load if uncertainty else None
    return given or _LOST_LOAD_PER_BASE_PRICE * programs.base_price


def _sampled(agent: AgentSpec, device: Device, sample: Sample) -> Device:
    for source in device.forecast_fields.values():
        if source in sample.factors:
            return device.with_forecast_error(sample.factors[source])
    for part, out in sample.outages.items():
        if part.kind != "line" and part.name == f"{agent.name}/{device.name}":
            return device.out_of_service(out) or device
    return device


def _with_shedding(scenario: Scenario) -> Scenario:
    """Any load that cannot yet be dropped may be, at the value of lost load."""
    horizon = scenario.setting.time.whole()
    price = horizon.full(value_of_lost_load(scenario))
    agents = tuple(
        _owning(agent, *agent.devices, Curtailment(name=LOST_LOAD, max=firm, incentive=price))
        if (firm := _firm_load(agent, horizon)).any()
        else agent
        for agent in scenario.agents
    )
    return replace(scenario, agents=agents)


def _firm_load(agent: AgentSpec, horizon: Horizon) -> Array:
    firm = horizon.zeros()
    for device in agent.devices:
        if limits := device.limits(horizon):
            relieves = device.role == "relief"
            firm += limits.lower if relieves else np.maximum(limits.lower, 0)
    return np.maximum(firm.round(9), 0)


def _owning(agent: AgentSpec, *devices: Device) -> AgentSpec:
    return agent.model_copy(update={"devices": devices})


BASE = "base"
PUBLISHED_WEIGHTS = Weights(
    total_cost=0.393,
    customer_profit=0.393,
    peak_reduction=0.062,
    load_factor=0.023,
    peak_to_valley=0.051,
    energy_reduction=0.023,
    energy_consumption=0.055,
)
INDICES = list(Weights.model_fields)
LOWER_IS_BETTER = ("total_cost", "peak_to_valley", "energy_consumption")
# Differences below this share of the cost or of the load are a solver's noise.
_NOISE = 1e-6


@dataclass(frozen=True)
class Measured:
    """What the comparison keeps of one run."""

    load: Array
    """The demand in each slot, before any is shed."""
    operation: float
    """The devices' costs, shedding included, without the customers' lost benefit."""
    incentives: float
    penalties: float
    customer_profit: float
    """The enrolled load's gain over paying the base price for its usual consumption."""
    shed: float
    proven: bool
    """False if the search for the best commitment ended before it could prove its answer."""


def measure(scenario: Scenario, result: Result) -> Measured:
    devices, schedules = result.tables["devices"], result.schedules
    horizon, labels = scenario.setting.time.whole(), ["agent", "device"]
    roles = {(a.name, d.name): a.role_of(d, horizon) for a in scenario.agents for d in a.devices}
    role = pd.Series([roles.get(tuple(pair)) for pair in devices[labels].to_numpy()])
    is_shed = devices["device"].isin([SHED, LOST_LOAD]) & (role == "relief")
    demand = devices.loc[~is_shed & role.isin(["load", "relief"]), labels]
    load = schedules.merge(demand).groupby("slot")["power"].sum().to_numpy()
    forgone, incentives, penalties, extra_charges = _customers_money(scenario)
    return Measured(
        load=load,
        operation=float(devices["cost"].sum()) - forgone,
        incentives=incentives,
        penalties=penalties,
        customer_profit=incentives - penalties - forgone - extra_charges,
        shed=round(abs(float(devices.loc[is_shed, "energy"].sum())), 6),
        proven=result.summary.get("choices_proven", True),
    )


def _customers_money(scenario: Scenario) -> list[float]:
    """Lost benefit, incentives, penalties, and what their energy costs beyond the usual."""
    programs, horizon = scenario.setting.programs, scenario.setting.time.whole()
    assert programs is not None and programs.base_price is not None
    terms, base, total = offer(programs, horizon), programs.base_price, np.zeros(4)
    price = base if terms.price is None else terms.price
    for device in (device for agent in scenario.agents for device in agent.devices):
        if declared := device.program_response():
            device = cast(DemandResponse, device)
            charges = price * declared.load - base * device.enrolled
            incentives, penalties = terms.incentive * device.reduced, terms.penalty * device.refused
            total += np.sum([device.forgone, incentives, penalties, charges], axis=1)
    return [float(amount) * horizon.hours for amount in total]


def indices(case: Measured, base: Measured, hours: float) -> dict[str, float]:
    """The seven indices, and then the parts of the cost."""
    peak = case.load.max()
    return {
        "total_cost": case.operation + case.incentives - case.penalties,
        "customer_profit": case.customer_profit,
        "peak_reduction": base.load.max() - peak,
        "load_factor": 100 * case.load.mean() / peak if peak > 0 else 0.0,
        "peak_to_valley": peak - case.load.min(),
        "energy_reduction": (base.load.sum() - case.load.sum()) * hours,
        "energy_consumption": case.load.sum() * hours,
        "operation_cost": case.operation,
        "incentives": case.incentives,
        "penalties": case.penalties,
        "energy_shed": case.shed,
    }


SCALINGS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]] = {
    "range": lambda lag, _: lag / lag.max(),
    "largest": lambda lag, merit: lag / merit.abs().max(),
    "deviation": lambda lag, _: lag / lag.std(ddof=0),
    "rank": lambda lag, _: (lag.rank(method="min") - 1) / (len(lag) - 1),
}
"""Ways to free an index of its unit. Each is given how far every row lags behind the best one,
and the index itself, signed so that more is better."""


def points(table: pd.DataFrame, weights: Weights, scaling: str = "range") -> pd.DataFrame:
    """What each index adds to the score of each row. A row that is best in all scores 100.

    By default an index runs from 0 for the worst row to 1 for the best. An index on which all
    rows agree gives each of them 1.
    """
    merit = table[INDICES] * [-1 if name in LOWER_IS_BETTER else 1 for name in INDICES]
    lag, size = merit.max() - merit, merit.abs().max()
    # A reduction is a small difference of large numbers, and has their noise.
    size["peak_reduction"] = size["peak_to_valley"]
    size["energy_reduction"] = size["energy_consumption"]
    lag = lag.apply(lambda column: _without_noise(column, _NOISE * size[column.name]))
    scaled = (1 - SCALINGS[scaling](lag, merit)).fillna(1.0)
    shares = pd.Series(weights.model_dump())
    return scaled.mul(100 * shares / shares.sum())


def _without_noise(values: "pd.Series[float]", noise: float) -> "pd.Series[float]":
    """Values that lie within `noise` of each other all become the least of them."""
    ordered = values.sort_values()
    return ordered.groupby((ordered.diff() > noise).cumsum()).transform("min").loc[values.index]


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
