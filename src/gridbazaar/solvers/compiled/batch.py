"""The best responses of many agents in one call, each by the quickest method that fits it."""

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.solvers.compiled.active_set import solve_from
from gridbazaar.solvers.compiled.battery_dp import add_curves, room_for
from gridbazaar.solvers.compiled.curves import is_convex
from gridbazaar.solvers.compiled.interior_point import solve_afresh
from gridbazaar.solvers.compiled.jit import allocating, entry_point, kernel
from gridbazaar.solvers.compiled.layout import (
    ANCHOR,
    BURNING,
    CHARGE,
    CURVES,
    KIND,
    PRICE,
    RATE,
    RIGID,
    SHAPE,
    SOLVED,
    STIFFNESS,
    SURCHARGES,
    THRESHOLD,
    UNSOLVED,
    UPPER,
    Answers,
    Problems,
    TermsTable,
)
from gridbazaar.solvers.compiled.sparse_program import (
    assemble,
    read_answer,
    recall_answer,
    scales_of,
)
from gridbazaar.solvers.compiled.store_value import WORK_ROWS, solve_by_value

# A battery that burns less than this share of its capacity in a slot has no direction to choose.
_IDLE = 1e-8


@entry_point
def solve_batch(problems: Problems, table: TermsTable, seats: Indices, answers: Answers) -> None:
    """Each of the `seats` has an agent, the row of its terms, and the row for its answer."""
    series, traits, values, edges, method, net, burns, warm, kept = problems
    slots, most = series.shape[2], _most_blocks(problems, seats)
    terms = np.empty((table.levies.steps.shape[1] + 2, slots))
    points, sums = room_for(0, len(terms), slots)
    work, spare = np.empty((WORK_ROWS, slots)), np.empty((most + 1, slots))
    for at in range(len(seats)):
        agent, row, number = seats[at, 0], seats[at, 1], seats[at, 2]
        own = slice(edges[agent], edges[agent + 1])
        peaks, solved = table.levies.peaks[table.levies.of_row[row]], method[agent] == RIGID
        if not solved:
            _read_terms(table, row, terms)
        if not solved and is_convex(terms, peaks):
            # Curves know no peak charge, so their answer stands only if it incurs none.
            needs_program = warm[agent] or method[agent] != CURVES
            if not needs_program:
                problem = series[own], traits[own], terms, values[own], net[agent]
                solved = solve_by_value(work, *problem)
                if not solved and sums.shape[1] < most + 3:
                    points, sums = room_for(most, len(terms), slots)
                if not solved and add_curves(points, sums, *problem):
                    # Once more from there, so that the last bits do not depend on earlier quotes.
                    solved = True
                    _polish(work, spare, *problem)
                needs_program = solved and _sets_a_peak(peaks, net[agent])
            if needs_program:
                program = series[own], traits[own], terms, peaks
                solved = warm[agent] = _solve_program(
                    program, warm[agent], values[own], kept[agent], net[agent]
                )
            burns[agent] = _burns(series[own], traits[own], values[own])
        for slot in range(slots):
            answers.power[number, slot] = net[agent, slot]
            solved &= np.isfinite(net[agent, slot])
        answers.outcome[number] = UNSOLVED if not solved else BURNING if burns[agent] else SOLVED


@kernel
def _most_blocks(problems: Problems, seats: Indices) -> int:
    most = 0
    for agent in seats[:, 0]:
        if problems.method[agent] == CURVES:
            most = max(most, problems.edges[agent + 1] - problems.edges[agent])
    return most


@kernel
def _polish(
    work: Array, spare: Array, series: Array, traits: Array, terms: Array, values: Array, net: Array
) -> None:
    """Take the shortcut's answer from these values on, if it has one."""
    blocks, slots = values.shape
    for block in range(blocks):
        for slot in range(slots):
            spare[block, slot] = values[block, slot]
    if solve_by_value(work, series, traits, terms, spare[:blocks], spare[blocks]):
        for slot in range(slots):
            net[slot] = spare[blocks, slot]
            for block in range(blocks):
                values[block, slot] = spare[block, slot]


@allocating
def _solve_program(
    problem: tuple[Array, Array, Array, Array], warm: bool, values: Array, kept: Array, net: Array
) -> bool:
    """From the last answer if that is near, and otherwise afresh."""
    series, traits, terms, peaks = problem
    program, size = assemble(series, traits, terms, peaks)
    scales, rows = scales_of(series, terms, size), len(program.totals)
    value, dual, of_peaks = np.zeros(program.sizes[0]), kept[:rows], kept[rows:]
    if warm:
        recall_answer(program, series, values, of_peaks, value)
    solved = (warm and solve_from(program, scales, value, dual)) or solve_afresh(
        program, scales, value, dual
    )
    read_answer(program, series, traits, value, values, of_peaks, net)
    return solved


@kernel
def _read_terms(table: TermsTable, row: int, terms: Array) -> None:
    price, steps = table.price[table.market[row]], table.levies.steps[table.levies.of_row[row]]
    for slot in range(len(price)):
        terms[PRICE, slot] = price[slot] + steps[0, slot]
        terms[ANCHOR, slot] = table.anchor[row, slot]
        terms[STIFFNESS, slot] = table.stiffness[row, slot]
    for step in range(1, len(steps)):
        for slot in range(len(price)):
            terms[SURCHARGES + step - 1, slot] = steps[step, slot]


@kernel
def _sets_a_peak(peaks: Array, net: Array) -> bool:
    for peak in peaks:
        for slot in range(len(net)):
            if peak[RATE] and peak[slot] * net[slot] > peak[THRESHOLD]:
                return True
    return False


@kernel
def _burns(series: Array, traits: Array, values: Array) -> bool:
    for block in range(len(series)):
        if traits[block, KIND] == CHARGE:
            both = capacity = drain = 0.0
            for slot in range(series.shape[2]):
                both = max(both, min(values[block, slot], abs(values[block + 1, slot])))
            for slot in range(series.shape[2] if both else 0):
                capacity = max(capacity, series[block + 2, UPPER, slot])
                drain = max(drain, abs(series[block + 1, SHAPE, slot]))
            if both * drain > _IDLE * capacity:
                return True
    return False
