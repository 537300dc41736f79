"""Each form of offer, written into a linear programme."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace
from scipy import sparse

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.devices.reach import charging_choices
from gridbazaar.devices.switching import has_start_rules, ramp_rules, start_rules
from gridbazaar.protocols.offers import (
    AnyForm,
    Band,
    Limit,
    Rest,
    Run,
    Store,
    Task,
    Tie,
    Unit,
    rises,
)
from gridbazaar.solvers.linear import LinearProgramme, Solution, Term

# A curved cost is replaced by its tangents at these shares of its range around the latest bid.
_NEAR = np.array([0.015, 0.04, 0.08, 0.14, 0.22, 0.33, 0.5, 0.72, 1])
_TANGENTS = np.concatenate([-_NEAR[::-1], [0], _NEAR])
_UNIT_TANGENTS = 9
# A task is seen to run at both ends of its span, at this share of its power.
_TRICKLE = 1e-2


@dataclass(frozen=True)
class Surroundings:
    """What a form's model depends on, besides the form."""

    hours: float
    lower: Array
    upper: Array
    """The least and the most that the rest of the market could let it take."""
    bid: Array
    price: Array
    """Its owner's latest bid and price."""
    spread: float
    """What it costs to move undeclared devices from their plan, beyond the price."""
    shifts: bool
    """Whether undeclared devices are taken to shift energy in time, and not to make or use more."""
    one_way: Mask
    """The slots in which a store must choose between charging and discharging."""


@dataclass(frozen=True)
class Written:
    power: list[Term]
    choices: Callable[[Solution], Array] | None = None
    """Reads the award from a solution."""
    headroom: list[Term] = field(default_factory=list)
    burning: Callable[[Solution], Array] | None = None
    """Reads the power that a store wastes by charging and discharging at once."""


def bounds_of(form: AnyForm) -> tuple[Array, Array]:
    """The least and the most power that it could take in each slot."""
    match form:
        case Band():
            return form.lower, form.upper
        case Tie():
            return form.imports.lower, form.exports.upper
        case Unit():
            return -form.max * form.may_run, -form.min * form.must_run
        case Store():
            return -form.max_discharge * (not form.cools), form.max_charge
        case Run():
            reach = np.convolve(form.starts, form.profile)[: len(form.starts)]
            return 0 * reach, np.minimum(reach, form.profile.max())
        case Task():
            return 0 * form.upper, form.upper
        case Limit():
            return 0 * form.lower, 0 * form.upper
        case Rest():
            assert form.lower is not None and form.upper is not None
            return np.minimum(form.lower, form.planned), np.maximum(form.upper, form.planned)


def write(model: LinearProgramme, form: AnyForm, around: Surroundings) -> Written:
    match form:
        case Band():
            return Written([(1.0, _band(model, form, around))])
        case Tie():
            return _tie(model, form, around)
        case Unit():
            return _unit(model, form, around)
        case Store():
            return _store(model, form, around)
        case Run():
            return _run(model, form)
        case Task():
            return _task(model, form, around)
        case Limit():
            return Written([])
        case Rest():
            return _rest(model, form, around)


def pieces_of(band: Band, near: Array) -> tuple[Array, Array, float]:
    """Widths and slopes from the lower bound up, with a row per piece, and the cost at that bound.

    They follow tangents, so they never overstate the cost.
    """
    price = np.zeros_like(band.lower) if band.price is None else band.price
    first = float(((price + band.quadratic * band.lower) * band.lower).sum()) + band.fixed
    width = band.upper - band.lower
    if not band.quadratic:
        return width[None], price[None], first
    centre = np.clip(near, band.lower, band.upper)
    points = np.clip(centre + np.outer(_TANGENTS, width), band.lower, band.upper)
    edges = np.vstack([band.lower, (points[1:] + points[:-1]) / 2, band.upper])
    return np.diff(edges, axis=0), price + 2 * band.quadratic * points, first


def _within_reach(band: Band, around: Surroundings) -> Band:
    """A limit far beyond anything that the market could take would only weaken the model."""
    lower, upper = (np.clip(b, band.lower, band.upper) for b in (around.lower, around.upper))
    return replace(band, lower=lower, upper=np.maximum(lower, upper))


def _band(model: LinearProgramme, band: Band, around: Surroundings) -> Indices:
    band = _within_reach(band, around)
    if not band.quadratic:
        model.offset += band.fixed
        return model.amounts(band.lower, band.upper, 0.0 if band.price is None else band.price)
    widths, slopes, first = pieces_of(band, around.bid)
    model.offset += first
    power = model.amounts(band.lower, band.upper)
    pieces = [(-1.0, model.amounts(0, *piece)) for piece in zip(widths, slopes, strict=True)]
    model.require([(1.0, power), *pieces], band.lower, band.lower)
    return power


def _tie(model: LinearProgramme, tie: Tie, around: Surroundings) -> Written:
    imports, exports = _band(model, tie.imports, around), _band(model, tie.exports, around)
    most_in = -_within_reach(tie.imports, around).lower
    most_out = _within_reach(tie.exports, around).upper
    buy, sell = (np.zeros(1) if b.price is None else -b.price for b in (tie.imports, tie.exports))
    pays = (sell > buy) & (tie.imports.lower < 0) & (tie.exports.upper > 0)
    exporting = model.shares(0, 1.0 * pays, whole=True)
    model.require([(-1.0, imports[pays]), (most_in[pays], exporting[pays])], upper=most_in[pays])
    model.require([(1.0, exports[pays]), (-most_out[pays], exporting[pays])], upper=0)
    return Written(
        [(1.0, imports), (1.0, exports)],
        lambda found: (2 * np.round(found.values[exporting]) - 1) * pays,
    )


def _unit(model: LinearProgramme, unit: Unit, around: Surroundings) -> Written:
    most = np.clip(-around.lower, unit.min, unit.max)
    at_minimum = unit.no_load + (unit.linear + unit.quadratic * unit.min) * unit.min
    on = model.shares(unit.must_run, unit.may_run, at_minimum, whole=True)
    output = model.amounts(0, most)
    points = np.linspace(unit.min, most, _UNIT_TANGENTS if unit.quadratic else 1)
    edges = np.vstack([points[0], (points[1:] + points[:-1]) / 2, most])
    pieces: list[Term] = []
    for width, point in zip(np.diff(edges, axis=0), points, strict=True):
        piece = model.amounts(0, width, unit.linear + 2 * unit.quadratic * point)
        model.require([(1.0, piece), (-width, on)], upper=0)
        pieces.append((1.0, piece))
    model.require([(-1.0, output), (unit.min, on), *pieces], 0, 0)
    for rule in ramp_rules(unit):
        model.require([(rule.of_on, on), (rule.of_other, output)], upper=rule.most)
    if has_start_rules(unit):
        starts = model.shares(0, np.ones_like(most), unit.start_cost)
        for rule in start_rules(unit):
            model.require([(rule.of_on, on), (rule.of_other, starts)], upper=rule.most)
    return Written(
        [(-1.0, output)],
        (lambda found: np.round(found.values[on]) + 0.0) if unit.can_stop else None,
        headroom=[(unit.max, on), (-1.0, output)],
    )


def _store(model: LinearProgramme, store: Store, around: Surroundings) -> Written:
    slots, hours = len(store.floor), around.hours
    charge = model.amounts(0, store.max_charge)
    discharge = model.amounts(0, store.max_discharge, store.wear)
    # As energy over the length of a slot, which is a power like the rest.
    floor, ceiling = store.floor / hours, store.ceiling / hours
    is_last = np.arange(slots) == slots - 1
    stored = model.amounts(floor, ceiling, -store.end_value * is_last)
    for level, dearer in rises(store.end_steps, store.end_value):
        behind = model.amounts(0, np.inf, dearer)
        model.require([(1.0, stored[-1:]), (1.0, behind)], min(level / hours, ceiling[-1]))
    kept = store.retention * sparse.eye_array(slots, k=-1)
    given = np.eye(1, slots)[0] * store.retention * store.initial / hours - store.drain
    gained, spent = (store.charge_gain, charge), (-1 / store.discharge_gain, discharge)
    model.require([(kept - sparse.eye_array(slots), stored), gained, spent], -given, -given)

    two_way = (store.max_charge > 0) & (store.max_discharge > 0)
    lossy = two_way & (store.cools | (store.charge_gain * store.discharge_gain < 1))
    chosen = (lossy & around.one_way) | ((store.min_charge > 0) & (store.max_charge > 0))

    def burning(found: Solution) -> Array:
        return np.asarray(np.minimum(found.values[charge], found.values[discharge]) * lossy)

    power: list[Term] = [(1.0, charge), (1.0 if store.cools else -1.0, discharge)]
    if store.cools:
        model.require(power, upper=store.max_charge)
    if not chosen.any():
        return Written(power, burning=burning)
    most_in, most_out = store.max_charge[chosen], store.max_discharge[chosen]
    charging = model.shares(0, np.ones_like(most_in), whole=True)
    model.require([(1.0, charge[chosen]), (-most_in, charging)], upper=0)
    model.require([(1.0, discharge[chosen]), (most_out, charging)], upper=most_out)
    # Only a slot whose ceiling is in reach needs the further choice.
    rise = np.maximum(store.charge_gain * store.max_charge - store.drain, 0).cumsum()
    may_fill = store.tops_up & (store.initial / hours + rise >= ceiling)[chosen]
    full = model.shares(0, 1.0 * may_fill, whole=may_fill)
    if store.min_charge:
        least = np.minimum(store.min_charge, most_in)
        model.require([(1.0, charge[chosen]), (-least, charging), (least, full)], lower=0)
        model.require([(1.0, full), (-1.0, charging)], upper=0)
        model.require([(1.0, stored[chosen]), ((floor - ceiling)[chosen], full)], floor[chosen])
    # Either flow alone must fit in the store. This is implied, and shortens the search.
    before = np.append(0, store.retention * floor[:-1]) + given
    model.require([(1.0, stored), (-spent[0], discharge)], upper=_idle_top(store, ceiling, given))
    model.require([(1.0, stored), (-store.charge_gain, charge)], np.minimum(floor, before))

    def directions(found: Solution) -> Array:
        award = np.zeros(slots)
        award[chosen] = charging_choices(found.values[charging], found.values[full])
        return award

    return Written(power, directions, burning=burning)


def _idle_top(store: Store, ceiling: Array, given: Array) -> Array:
    """The most that it could hold at the end of each slot, were it not to discharge in it."""
    return np.asarray(np.maximum(ceiling, np.append(0, store.retention * ceiling[:-1]) + given))


def _run(model: LinearProgramme, run: Run) -> Written:
    slots, allowed = len(run.starts), np.flatnonzero(run.starts)
    start = model.shares(0, 1, run.cost[allowed], whole=True)
    model.require([(np.ones((1, len(allowed))), start)], 1, 1)
    since = np.subtract.outer(np.arange(slots), allowed)
    drawn = np.where(since >= 0, run.profile[since], 0)
    return Written(
        [(drawn, start)],
        lambda found: 1.0 * (np.arange(slots) == allowed[np.argmax(found.values[start])]),
    )


def _task(model: LinearProgramme, task: Task, around: Surroundings) -> Written:
    slots, need = len(task.upper), task.energy / around.hours
    power = model.amounts(0, task.upper)
    model.require([(np.ones((1, slots)), power)], need, need)
    order = np.roll(np.arange(slots), -task.first)
    window = order[task.upper[order] > 0]
    if not (need and len(window) and (task.span_cost or task.min_power)):
        return Written([(1.0, power)])
    # The closed slots join the window with fixed power, as its span runs through them.
    ran, at = need * np.array(task.earlier), int((window >= (task.first or slots)).sum())
    upper = np.insert(task.upper[window], at, np.full(len(ran), need))
    drawn = np.insert(power[window], at, model.amounts(ran, ran) if len(ran) else [])
    is_open = np.insert(np.ones(len(window), np.bool_), at, np.zeros(len(ran)))
    running = model.shares(0, np.ones_like(upper), whole=True)
    model.require([(1.0, drawn), (-upper, running)], upper=0)
    if task.min_power:
        model.require([(1.0, drawn), (-np.minimum(task.min_power, upper), running)], lower=0)
    if task.span_cost:
        spanned = running
        if task.min_power:
            spanned = model.shares(0, np.ones_like(upper), whole=True)
            model.require([(1.0, running), (-1.0, spanned)], upper=0)
        _span(model, task, spanned, drawn, np.minimum(upper, need))

    def slots_to_run_in(found: Solution) -> Array:
        award = np.zeros(slots)
        award[window] = np.round(found.values[running[is_open]]) + 0.0
        return award

    return Written([(1.0, power)], slots_to_run_in)


def _span(
    model: LinearProgramme, task: Task, spanned: Indices, drawn: Indices, most: Array
) -> None:
    """Make the `spanned` slots one stretch, and charge for its length."""
    count = len(spanned)
    every, same = np.ones((1, count)), sparse.eye_array(count)
    for neighbour in (-1, 1):
        edge = model.shares(0, 1.0 * (most > 0))
        change = same - sparse.eye_array(count, k=neighbour)
        model.require([(change, spanned), (-1.0, edge)], upper=0)
        model.require([(every, edge)], upper=1)
        model.require([(1.0, drawn), (-_TRICKLE * most, edge)], lower=0)
    longer, shorter = (model.shares(0, np.inf, task.span_cost) for _ in range(2))
    model.require([(every, spanned), (-1.0, longer), (1.0, shorter)], task.span, task.span)


def _rest(model: LinearProgramme, rest: Rest, around: Surroundings) -> Written:
    """At its plan its marginal value is the price. How fast that changes is a guess."""
    lower, upper = bounds_of(rest)
    more = model.amounts(0, upper - rest.planned, around.spread - around.price)
    less = model.amounts(0, rest.planned - lower, around.spread + around.price)
    if around.shifts:
        every = np.ones((1, len(lower)))
        gained, lost = (model.amounts(0, np.inf, 10 * around.spread) for _ in range(2))
        model.require([(every, more), (-every, less), (-1.0, gained), (1.0, lost)], 0, 0)
    return Written([(1.0, model.amounts(rest.planned, rest.planned)), (1.0, more), (-1.0, less)])
