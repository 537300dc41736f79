"""The compiled solvers, held to the general path on seeded random agents."""

import numpy as np
import pytest
from msgspec.structs import replace

from gridbazaar.common.errors import InfeasibleError, InputError
from gridbazaar.devices.grid import Grid
from gridbazaar.devices.interruptible import Interruptible
from gridbazaar.devices.loads import (
    Curtailment,
    DemandResponse,
    ElasticLoad,
    FixedLoad,
    FlexibleLoad,
)
from gridbazaar.devices.renewables import PV, Wind
from gridbazaar.devices.storage import Battery
from gridbazaar.devices.uninterruptible import Uninterruptible
from gridbazaar.protocols.messages import ENERGY, Peak, Quote, Surcharge, local_quote
from gridbazaar.solvers.agent_problem import AgentProblem
from gridbazaar.solvers.compiled import threads
from gridbazaar.solvers.compiled.layout import PROGRAM, Answers
from gridbazaar.solvers.compiled.pack import Asked, solve_packs
from gridbazaar.solvers.compiled.response import CompiledResponse, packed, table_of
from gridbazaar.solvers.conic import GeneralResponse
from gridbazaar.solvers.own_choices import commit
from gridbazaar.time.horizon import Horizon

PLAIN = (FixedLoad, PV, Wind, Curtailment, ElasticLoad, Grid, DemandResponse)
LINKED = (Battery, FlexibleLoad, Interruptible, Uninterruptible)
FAMILIES = {
    "slotwise": ((), PLAIN),
    "battery": ((Battery,), PLAIN),
    "comfort": ((FlexibleLoad,), (*PLAIN, Battery)),
    "appliances": ((Interruptible, Uninterruptible), (*PLAIN, *LINKED)),
}


def horizon_of(slots, days=1):
    hours = 24 / slots
    spans = tuple(slice(day * slots, (day + 1) * slots) for day in range(days))
    return Horizon(hours, np.arange(slots * days) * hours % 24, spans, slots)


class Dice:
    """Random devices and quotes, in units of `kw` and `euro` per energy."""

    def __init__(self, seed, horizon=None, kw=1.0, euro=1.0):
        self.rng, self.kw, self.euro = np.random.default_rng(seed), kw, euro
        self.horizon = horizon or horizon_of(self.pick(6, 12, 24, 48), self.pick(1, 1, 2))

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def series(self, low, high, gaps=0.0):
        slots = self.horizon.slots
        return self.rng.uniform(low, high, slots) * (self.rng.random(slots) >= gaps)

    def fields(self, kind):
        kw, euro, pick, series, between = (
            self.kw,
            self.euro,
            self.pick,
            self.series,
            self.rng.uniform,
        )
        window = pick((0.0, 0.0), (8.0, 20.0), (20.0, 8.0), (6.5, 23.0))
        window = pick(window, window, ((20.0, 4.0), (8.0, 16.0)))
        nominal, buy, capacity = kw * series(0.2, 2, 0.2), euro * series(0.1, 0.5), between(1, 15)
        gamma = pick(-3.0, -2.0, -0.5, 0.5)
        return {
            FixedLoad: {"power": kw * series(-0.5, 3)},
            DemandResponse: {
                "change": kw * series(-1, 1),
                "forgone": kw * euro * series(0, 1),
                **dict.fromkeys(("enrolled", "reduced", "refused"), nominal),
            },
            PV: {"power": kw * series(0, 5, 0.5)},
            Wind: {"power": kw * series(0, 2, 0.1)},
            Curtailment: {"max": kw * series(0, 1, 0.3), "incentive": buy * pick(1, 30)},
            ElasticLoad: {
                "min": kw * series(0, 1, 0.5),
                "max": kw * series(1, 4),
                "k1": -between(0.01, 0.2) * euro / kw,
                "k2": between(0.2, 1) * euro,
                "theta": pick(0, 0.3),
            },
            Grid: {
                "buy": buy,
                "sell": buy * pick(0, 0.4, 1),
                "max_import": kw * series(2, 9, 0.1),
                "max_export": kw * series(0, 4, 0.3),
                "quadratic": pick(0, 0.02) * euro / kw,
                "fixed": pick(0, 1) * euro * kw,
                "overrun": pick(None, None, 2 * euro),
            },
            FlexibleLoad: {
                "nominal": nominal,
                "min": nominal * pick(0, 0.5),
                "max": nominal * pick(1, 1.5),
                "alpha": pick(0, 0.2, 1, 1),
                "theta": -np.sign(gamma) * 0.3 * euro,
                "gamma": gamma,
            },
            Interruptible: {
                "energy": kw * pick(0, 4, 12, between(1, 8), between(1, 8)),
                "max_power": kw * pick(1, 3.3),
                "min_power": kw * pick(0, 0, 0.4),
                "window": window,
                "once_a_day": pick(False, True),
                "alpha": pick(0, 0.02) * euro * kw,
            },
            Uninterruptible: {
                "power": kw * between(0.5, 3),
                "hours": pick(0.5, 1.5, 2.2, 4),
                "window": window,
                "preferred": between(0, 24),
                "alpha": pick(0, 0.05) * euro * kw,
            },
            Battery: {
                "capacity": kw * capacity,
                "max_charge": kw * pick(0, 1, 3, 3, 5),
                "max_discharge": kw * pick(0, 1, 3, 3, 5),
                "initial": kw * capacity * pick(0, 0.5, 1),
                "final": pick(None, 0, kw * capacity),
                "min_energy": kw * capacity * pick(0, 0, 0.2),
                "charge_efficiency": pick(1, 0.95, 0.8),
                "discharge_efficiency": pick(1, 0.9),
                "leakage": pick(0, 0.001, 0.05),
                "wear": pick(0, 0.03) * euro,
            },
        }[kind]

    def device(self, kind):
        while True:
            device = kind.model_construct(**self.fields(kind))
            try:
                device.check(self.horizon)
            except InputError:
                continue
            return device

    def agent(self, family):
        always, sometimes = FAMILIES[family]
        kinds = [*always, *(self.pick(*sometimes) for _ in range(self.pick(1, 2, 4)))]
        return [self.device(kinds[place]) for place in self.rng.permutation(len(kinds))]

    def peaks(self):
        """Over all slots or some, on what is taken or what is supplied, and they may overlap."""
        return tuple(
            Peak(
                self.pick(1, 1, -1) * (self.series(0, 1) >= self.pick(0, 0.5)) * 1.0,
                self.kw * self.pick(0, 1, 3, 1e6),
                self.euro * self.pick(0.1, 1, 10),
            )
            for _ in range(self.pick(1, 1, 2, 3))
        )

    def quote(self, rigidity=1.0, **fields):
        stiffness = self.pick(0.005, 0.05, 1) * rigidity * self.euro / self.kw
        surcharges = tuple(
            Surcharge(self.kw * self.series(-2, 2, 0.5), self.euro * self.series(0, 0.1, 0.2))
            for _ in range(self.pick(0, 1, 2))
        )
        uneven = np.where(self.series(0, 1) < self.pick(0, 0.4), 1e3, 1)
        return Quote(
            run="test",
            day=0,
            round=1,
            agent="home",
            price=self.euro * self.series(self.pick(-0.4, 0.1, 0.1), 0.6, self.pick(0, 0.3)),
            anchor=self.kw * self.series(-3, 4, self.pick(0, 0.5)),
            stiffness=stiffness * (uneven if rigidity == 1 else self.horizon.full(1)),
            surcharges=surcharges,
            **fields,
        )


def objective(quote, plans):
    power = sum(plan.power for plan in plans)
    paid = quote.price * power + quote.stiffness / 2 * (power - quote.anchor) ** 2
    paid += sum(extra.rate * np.maximum(power - extra.threshold, 0) for extra in quote.surcharges)
    peaks = sum(p.rate * max((p.counted * power).max() - p.threshold, 0) for p in quote.peaks)
    return (paid + sum(plan.cost for plan in plans)).sum() + peaks


def fast_answer(devices, horizon, quote):
    fast = CompiledResponse(devices, horizon)
    power = fast.solve(quote)
    assert power is not None, "the compiled solver gave up"
    return power, fast.plans()


def in_one_pack(agents, horizon, quotes):
    pack, every = packed([CompiledResponse(own, horizon) for own in agents]), np.arange(len(agents))
    answers = Answers(np.empty((len(agents), horizon.slots)), every.copy())
    solve_packs([Asked(pack, every, every, every)], table_of(quotes, horizon.slots), answers)
    return [power if outcome else None for power, outcome in zip(*answers, strict=True)]


def assert_obeyed(device, plan, horizon):
    limits = device.hard_limits(horizon)
    assert (plan.power >= limits.lower - 1e-9).all()
    assert (plan.power <= limits.upper + 1e-9).all()
    if isinstance(device, Interruptible | Uninterruptible):
        need = device.energy if isinstance(device, Interruptible) else device.power * device.hours
        for occurrence in device.occurrences(horizon):
            if not occurrence.is_cut:
                drawn = plan.power[occurrence.here].sum() * horizon.hours
                assert drawn == pytest.approx(need, abs=1e-8)
    if isinstance(device, Battery):
        energy = plan.states["energy"]
        assert (energy >= device.dynamics(horizon).floor - 1e-9).all()
        assert (energy <= device.capacity + 1e-9).all()
        gained = energy - (1 - device.leakage) ** horizon.hours * np.append(
            device.initial, energy[:-1]
        )
        one_way = np.minimum(
            plan.power * device.charge_efficiency, plan.power / device.discharge_efficiency
        )
        assert (gained <= one_way * horizon.hours + 1e-8).all()


def assert_agrees(devices, horizon, quote):
    power, plans = fast_answer(devices, horizon, quote)
    assert sum(plan.power for plan in plans) == pytest.approx(power, abs=1e-9)
    general = GeneralResponse(devices, horizon, quote)
    assert power == pytest.approx(general.solve(quote)[ENERGY], abs=1e-3)
    assert objective(quote, plans) == pytest.approx(
        objective(quote, general.plans()), rel=1e-7, abs=1e-6
    )
    for device, plan, reference in zip(devices, plans, general.plans(), strict=True):
        assert_obeyed(device, plan, horizon)
        assert plan.states.keys() == reference.states.keys()
    return plans


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("family", FAMILIES)
def test_power_and_cost_match_the_general_path(family, seed):
    dice = Dice(seed)
    devices, quote = dice.agent(family), dice.quote()
    plans = assert_agrees(devices, dice.horizon, quote)
    decided = commit(devices, plans, dice.horizon, quote.price, 0.5)
    if any(device.decided is not None for device in decided):
        assert_agrees(decided, dice.horizon, dice.quote())


@pytest.mark.parametrize("family", FAMILIES)
def test_a_warm_start_is_as_exact_as_a_cold_one(family):
    for seed in range(25):
        dice = Dice(seed)
        devices = dice.agent(family)
        warm = CompiledResponse(devices, dice.horizon)
        for rigidity in (1, 1e7, 1):
            quote = dice.quote(rigidity)
            for change in (0.1, 1e-3, 1e-6, 0):
                quote.price[:] += change * dice.series(-1, 1)
                power = warm.solve(quote)
                cold, plans = fast_answer(devices, dice.horizon, quote)
                assert power == pytest.approx(cold, abs=1e-4), seed
                assert objective(quote, warm.plans()) == pytest.approx(
                    objective(quote, plans), rel=1e-8, abs=1e-7
                ), seed
                for device, plan in zip(devices, warm.plans(), strict=True):
                    assert_obeyed(device, plan, dice.horizon)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("family", ["battery", "comfort", "appliances"])
def test_answers_that_follow_a_drifting_quote_match_the_general_path(family, seed):
    dice = Dice(seed)
    devices, quote = dice.agent(family), dice.quote()
    warm, general = (
        CompiledResponse(devices, dice.horizon),
        GeneralResponse(devices, dice.horizon, quote),
    )
    for change in (0, 0.1, 0.03, 0.01, 1e-3, 1e-5):
        quote.price[:] += change * dice.series(-1, 1)
        power = warm.solve(quote)
        assert power == pytest.approx(general.solve(quote)[ENERGY], abs=1e-3)
        assert objective(quote, warm.plans()) == pytest.approx(
            objective(quote, general.plans()), rel=1e-7, abs=1e-6
        )
        quote.anchor[:] = power


def test_a_task_moves_from_its_last_answer_to_exactly_the_cheapest_slots():
    """It needs 4 kW in all. The two cheapest slots share that at equal marginal prices."""
    horizon = horizon_of(4)
    task = Interruptible(energy=24, max_power=3, window=["00:00", "24:00"])
    warm, terms = CompiledResponse([task], horizon), (horizon.zeros(), horizon.full(0.1))
    for price, best in (
        ([0.1, 0.2, 0.9, 0.9], [2.5, 1.5, 0, 0]),
        ([0.9, 0.2, 0.1, 0.9], [0, 1.5, 2.5, 0]),
        ([0.9, 0.6, 0.1, 0.9], [0, 1, 3, 0]),
    ):
        quote = Quote(
            run="",
            day=0,
            round=1,
            agent="",
            price=np.array(price),
            anchor=terms[0],
            stiffness=terms[1],
        )
        power = warm.solve(quote)
        assert power == pytest.approx(best, abs=1e-7)
    # An interior point would only come near these bounds.
    assert power[[0, 2, 3]].tolist() == [0, 3, 0]


def test_a_battery_that_goes_on_from_its_last_answer_agrees_with_the_interior_point_method():
    for seed in range(300):
        dice = Dice(seed)
        devices = [*map(dice.device, (FixedLoad, PV, Battery))]
        warm, quote = CompiledResponse(devices, dice.horizon), dice.quote()
        quote = replace(quote, price=np.abs(quote.price), surcharges=quote.surcharges[: seed % 2])
        for change in (0, 0.1, 0.01, 1e-3, 1e-4):
            quote.price[:] *= 1 + change * dice.series(-1, 1)
            cold = CompiledResponse(devices, dice.horizon)
            packed([cold]).problems.method[:] = PROGRAM
            power = warm.solve(quote)
            assert cold.solve(quote) is not None
            assert_obeyed(devices[-1], warm.plans()[-1], dice.horizon)
            assert objective(quote, warm.plans()) == pytest.approx(
                objective(quote, cold.plans()), rel=1e-8, abs=1e-7
            ), seed
            quote.anchor[:] = power


def test_the_two_methods_agree_on_many_batteries():
    for seed in range(600):
        dice = Dice(seed)
        devices = dice.agent("battery") if seed % 2 else [*map(dice.device, (FixedLoad, Battery))]
        exact, iterated = (CompiledResponse(devices, dice.horizon) for _ in range(2))
        packed([iterated]).problems.method[:], quote = PROGRAM, dice.quote()
        assert exact.solve(quote) is not None and iterated.solve(quote) is not None
        assert objective(quote, exact.plans()) == pytest.approx(
            objective(quote, iterated.plans()), rel=1e-8, abs=1e-7
        ), seed


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("family", FAMILIES)
def test_a_rigid_quote_gets_a_feasible_anchor_at_no_more_cost(family, seed):
    dice = Dice(seed)
    devices, soft = dice.agent(family), dice.quote()
    anchor, plans = fast_answer(devices, dice.horizon, soft)
    rigid = dice.quote(rigidity=1e7)
    rigid.anchor[:] = anchor
    _, again = fast_answer(devices, dice.horizon, rigid)
    assert objective(rigid, again) <= objective(rigid, plans) + 1e-6


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("family", FAMILIES)
def test_limits_hold_against_a_rigid_anchor_out_of_reach(family, seed):
    dice = Dice(seed)
    devices = dice.agent(family)
    _, plans = fast_answer(devices, dice.horizon, dice.quote(rigidity=1e7))
    for device, plan in zip(devices, plans, strict=True):
        assert_obeyed(device, plan, dice.horizon)


@pytest.mark.parametrize(("kw", "euro"), [(1e-3, 1e3), (1e3, 1e-3), (1, 100)])
@pytest.mark.parametrize("family", FAMILIES)
def test_units_do_not_matter(family, kw, euro):
    for seed in range(10):
        plain, scaled = (
            fast_answer(dice.agent(family), dice.horizon, dice.quote())[0]
            for dice in (Dice(seed), Dice(seed, kw=kw, euro=euro))
        )
        assert scaled / kw == pytest.approx(plain, abs=1e-7)


def test_an_answer_does_not_depend_on_its_batch_or_thread(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    monkeypatch.setattr(threads, "LEAST_WORK", 10.0)
    dice = Dice(1, horizon_of(12))
    agents = [dice.agent(family) for family in FAMILIES for _ in range(40)]
    quotes = [dice.quote(peaks=dice.pick((), dice.peaks())) for _ in agents]
    together = in_one_pack(agents, dice.horizon, quotes)
    for devices, quote, power in zip(agents, quotes, together, strict=True):
        assert np.array_equal(fast_answer(devices, dice.horizon, quote)[0], power)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("family", FAMILIES)
def test_peak_charges_match_the_general_path_from_cold_and_from_the_last_answer(family, seed):
    dice = Dice(seed)
    devices, peaks = dice.agent(family), dice.peaks()
    warm, quote = CompiledResponse(devices, dice.horizon), dice.quote(peaks=peaks)
    assert_agrees(devices, dice.horizon, quote)
    for nudge in (0, 0.002, 0.05):
        quote = replace(quote, price=quote.price + nudge * dice.series(-1, 1))
        assert warm.solve(quote) is not None
        cold = objective(quote, fast_answer(devices, dice.horizon, quote)[1])
        assert objective(quote, warm.plans()) == pytest.approx(cold, rel=1e-8, abs=1e-7)


def test_a_peak_charge_flattens_a_battery_homes_import():
    """At one price, a load of 1, 1, 1, 5 is best drawn as 2 in each slot if only the peak costs."""
    horizon = horizon_of(4)
    load = FixedLoad.model_construct(power=np.array([1.0, 1, 1, 5]))
    store = Battery(capacity=30, max_charge=5, max_discharge=5, initial=0)
    ones = np.ones(4)
    quote = local_quote(0.2 * ones, load.power, 1e-3 * ones, peaks=(Peak(ones, 0.0, 10.0),))
    assert fast_answer([load, store], horizon, quote)[0] == pytest.approx([2] * 4, abs=1e-7)


def test_a_committed_answer_leaves_no_choice_open():
    for seed in range(150):
        dice = Dice(seed, horizon_of(12))
        devices, quote = dice.agent(dice.pick(*FAMILIES)), dice.quote(commitment=1)
        problem = AgentProblem(devices, dice.horizon)
        problem.solve(quote)
        again = commit(problem.devices, problem.plans(), dice.horizon, quote.price, 0.5)
        assert all(new is old for new, old in zip(again, problem.devices, strict=True)), seed


@pytest.mark.parametrize("beside", [PV, Uninterruptible])
def test_a_year_in_one_horizon(beside):
    dice = Dice(3, horizon_of(24, days=365))
    battery = Battery(capacity=9, max_charge=3, max_discharge=3, initial=1, charge_efficiency=0.9)
    devices = [battery, dice.device(FixedLoad), dice.device(beside)]
    _, plans = fast_answer(devices, dice.horizon, dice.quote())
    for device, plan in zip(devices, plans, strict=True):
        assert_obeyed(device, plan, dice.horizon)


def test_a_limit_far_beyond_any_flow_costs_no_digits():
    dice = Dice(0, horizon_of(6))
    full = dice.horizon.full
    grid = Grid.model_construct(
        buy=full(0.3), sell=full(0.1), max_import=full(1e12), max_export=full(1e12)
    )
    quote = Quote(
        run="", day=0, round=1, agent="", price=full(0.4), anchor=full(-2.1), stiffness=full(0.5)
    )
    power, _ = fast_answer([grid], dice.horizon, quote)
    assert power == pytest.approx(-2.1 - (0.4 - 0.3) / 0.5, abs=1e-12)


@pytest.mark.parametrize("limit", [1e4, 1e6, 1e9])
@pytest.mark.parametrize("sell", [0.1, 0.3])
def test_a_vast_grid_limit_never_loosens_the_appliance_beside_it(limit, sell):
    dice = Dice(5, horizon_of(12))
    full, task, quote = dice.horizon.full, dice.device(Uninterruptible), dice.quote()
    reference, answer = (
        CompiledResponse([grid, task], dice.horizon).solve(quote)
        for most in (full(500), full(limit))
        for grid in [
            Grid.model_construct(buy=full(0.3), sell=full(sell), max_import=most, max_export=most)
        ]
    )
    gave_up = answer is None and limit > 1e4
    assert gave_up or answer == pytest.approx(reference, abs=1e-5)


def test_a_subclass_is_solved_by_its_own_formulation():
    class Halved(FixedLoad):
        def formulate(self, horizon):
            return FixedLoad.model_construct(power=self.power / 2).formulate(horizon)

    dice = Dice(0)
    device = Halved.model_construct(power=dice.horizon.full(3))
    assert AgentProblem([device], dice.horizon).solve(dice.quote())[ENERGY] == pytest.approx(1.5)


@pytest.mark.parametrize("beside", [PV, Uninterruptible])
def test_an_impossible_battery_is_refused_and_spoils_no_other_answer(beside):
    dice = Dice(0, horizon_of(6))
    empty = Battery(capacity=99, max_charge=1, max_discharge=1, initial=0, final=99)
    load = dice.device(FixedLoad)
    agents = [empty, dice.device(beside)], [load]
    refused, answered = in_one_pack(agents, dice.horizon, [dice.quote(), dice.quote()])
    assert refused is None and np.array_equal(answered, load.power)
    with pytest.raises(InfeasibleError):
        AgentProblem(agents[0], dice.horizon).solve(dice.quote())


@pytest.mark.parametrize("family", ["battery", "appliances"])
@pytest.mark.parametrize("price", [np.full(6, np.nan), np.ones(5), None])
def test_a_broken_quote_gets_no_answer_and_spoils_no_other(family, price):
    dice = Dice(0, horizon_of(6))
    ones = np.ones(6)
    devices, quotes = (
        dice.agent(family),
        [local_quote(given, ones, ones) for given in (price, ones)],
    )
    assert CompiledResponse(devices, dice.horizon).solve(quotes[0]) is None
    if table_of(quotes, 6):
        broken, sound = in_one_pack([devices, devices], dice.horizon, quotes)
        assert broken is None and sound is not None


@pytest.mark.parametrize("kind", [*PLAIN, *LINKED])
def test_every_field_of_a_compiled_device_is_exercised_here(kind):
    """A new field needs translating in `blocks`, and a random value in `Dice.fields`."""
    written = {name for name, field in kind.model_fields.items() if not field.exclude}
    # These change only which slots a block may use, or are no part of any block.
    elsewhere = {"name", "hours", "days", "once_a_day", "grid_charging"}
    assert written - elsewhere <= Dice(0).fields(kind).keys()
