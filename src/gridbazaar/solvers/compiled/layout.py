"""How an agent's problem is laid out in arrays for the compiled code.

A *block* is one variable per slot, in units of power. An agent has

    series[block, LOWER | UPPER | LINEAR | SHAPE, slot]
    traits[block, KIND | FACTOR | AMOUNT | BEHIND]
    terms[PRICE | ANCHOR | STIFFNESS | a threshold and a rate for each surcharge, slot]

and its answer is `values[block, slot]`. The method for any blocks also keeps its multipliers from
call to call, in `duals` of the same size. Each block lies between LOWER and UPPER, and costs LINEAR
per unit. The kinds differ in what else they mean:

    PLAIN      power that also costs SHAPE·p²
    COMFORT    power whose marginal benefit is AMOUNT·(p/SHAPE)^(FACTOR − 1)
    TASK       power that adds up to the totals in the next block
    RUN        starts that add up to those totals, each drawing the profile SHAPE from there on
    CHARGE     power drawn, of which the share SHAPE is stored; the next two blocks belong with it
    DISCHARGE  power delivered, each unit of which takes SHAPE out of the store
    STORED     energy over the length of a slot: AMOUNT at first, then in each slot the share FACTOR
               of that, less SHAPE. Only its last slot may have a LINEAR cost
    LIMIT      the net power of the blocks behind limit number FACTOR. The limits count from 1, and
               come before any that lies behind them

A block's power counts towards the limit that it is BEHIND, or with 0 straight towards the meter.
A store that draws power to lose energy, as by cooling, has a DISCHARGE and a SHAPE below zero.

The block after a TASK or a RUN is a PLAIN one that is fixed at 0. Wherever its SHAPE is above 0,
the values that are free to move since the last such slot add up to that SHAPE. No run goes on
past such a slot.
"""

LOWER, UPPER, LINEAR, SHAPE = range(4)
KIND, FACTOR, AMOUNT, BEHIND = range(4)
PLAIN, COMFORT, TASK, RUN, LIMIT, CHARGE, DISCHARGE, STORED = range(8)
PRICE, ANCHOR, STIFFNESS, SURCHARGES = range(4)
