"""How an agent's problem is laid out in arrays for the compiled code.

A *block* is one variable per slot, in units of power. An agent has

    series[block, LOWER | UPPER | LINEAR | SHAPE, slot]
    traits[block, KIND | FACTOR | AMOUNT | BEHIND]
    terms[PRICE | ANCHOR | STIFFNESS | a threshold and a rate for each surcharge, slot]
    peaks[peak, how far each slot is counted | THRESHOLD | RATE]

and its answer is `values[block, slot]`. Each block lies between LOWER and UPPER, and costs LINEAR
per unit. The kinds differ in what else they mean:

    PLAIN      power that also costs SHAPE·p²
    COMFORT    power whose marginal benefit is AMOUNT·(p/SHAPE)^(FACTOR − 1)
    TASK       power that adds up to the totals in the next block
    RUN        starts that add up to those totals, each drawing the profile SHAPE from there on
    CHARGE     power drawn, of which the share SHAPE is stored; the next two blocks belong with it
    DISCHARGE  power delivered, each unit of which takes SHAPE out of the store
    STORED     energy over the length of a slot: AMOUNT at first, then in each slot the share FACTOR
               of that, less SHAPE. Only its last slot may have a LINEAR cost
    OWED       energy that counts as stored without passing the meter. It follows a STORED block
    LIMIT      the net power of the blocks behind limit number FACTOR. The limits count from 1, and
               come before any that lies behind them

A block's power counts towards the limit that it is BEHIND, or with 0 straight towards the meter.
A store that draws power to lose energy, as by cooling, has a DISCHARGE and a SHAPE below zero.

The block after a TASK or a RUN is a PLAIN one that is fixed at 0. Wherever its SHAPE is above 0,
the values that are free to move since the last such slot add up to that SHAPE. No run goes on
past such a slot.
"""

from typing import NamedTuple

from gridbazaar.common.arrays import Array, Indices, Mask

LOWER, UPPER, LINEAR, SHAPE = range(4)
KIND, FACTOR, AMOUNT, BEHIND = range(4)
PLAIN, COMFORT, TASK, RUN, LIMIT, CHARGE, DISCHARGE, STORED, OWED = range(9)
PRICE, ANCHOR, STIFFNESS, SURCHARGES = range(4)
THRESHOLD, RATE = -2, -1
RIGID, CURVES, PROGRAM = range(3)
"""The methods: for blocks that cannot move, for those that `battery_dp` takes, and for any."""
UNSOLVED, BURNING, SOLVED = range(3)
"""The outcomes, from the worst to the best."""


class Answers(NamedTuple):
    """Where answers are left, with a row for each agent of all packs."""

    power: Array
    outcome: Indices


class Problems(NamedTuple):
    """Some agents' problems with their latest answers. All but the first three are by agent."""

    series: Array
    traits: Array
    values: Array
    edges: Indices
    """Agent `i` has the blocks from `edges[i]` to `edges[i + 1]`."""
    method: Indices
    net: Array
    burns: Mask
    """Whether one of its stores charges and discharges in the same slot."""
    warm: Mask
    kept: Array
    """If it is `warm`, what its program needs beside the values to go on from the last answer."""


class LevyArrays(NamedTuple):
    """Each different levy once. One with fewer surcharges or peaks is filled up with rates of 0."""

    of_row: Indices
    steps: Array
    """By levy: a shift of the price, and then a threshold and a rate for each surcharge."""
    peaks: Array


class TermsTable(NamedTuple):
    """The terms of many quotes. There is a price for each market, and the rest is by row."""

    price: Array
    market: Indices
    anchor: Array
    stiffness: Array
    levies: LevyArrays


MEMORY = 5
"""How many changes Anderson's method remembers."""
(
    BID,
    ROW_ANCHOR,
    ROW_STIFFNESS,
    POINT,
    OWN_PRICE,
    POWER_CHANGES,
    PRICE_CHANGES,
    LAST_STEP,
    LAST_TARGET,
    STEP_CHANGES,
) = range(10)
TARGET_CHANGES = STEP_CHANGES + MEMORY
MATRICES = TARGET_CHANGES + MEMORY
"""The matrices of the price step's `state[matrix, row, slot]`."""
SERIES_SUMMED, PRODUCTS = 5, 4 + 3 * MEMORY
RELAXATION = 1.6
STAY, MIX, BACK, REFIT = range(4)
