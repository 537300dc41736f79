"""An appliance that runs without a pause."""

import math
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Positive
from gridbazaar.devices.appliances import Appliance
from gridbazaar.devices.base import Formulation, Plan, cp, remembered, sparse
from gridbazaar.protocols.messages import Range
from gridbazaar.protocols.offers import Band, Offer, Run
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.occurrences import Occurrence, is_typical_day
from gridbazaar.time.windows import OneOrMoreClocks

_ROUNDING = 1e-9
# A relaxed start with less weight than this is the solver's noise, not a tie.
_NEGLIGIBLE_START = 0.02


class Runs(NamedTuple):
    """What its occurrences ask of a horizon."""

    starts: list[Indices]
    """For each run that is still to be placed, the slots in which it may start."""
    shift: Array
    """By slot, the hours between a start in it and the preferred time."""
    fixed: Array
    """The power of the runs that leave no choice, such as one that began the day before."""


def _marked(slots: Indices | int, horizon: Horizon) -> Array:
    marks = horizon.zeros()
    marks[slots] = 1
    return marks


class Uninterruptible(Appliance):
    """One unbroken run, such as a dishwasher's. Dissatisfaction is `alpha·|start − preferred|`.

    While prices form, the run may be split between start times.
    """

    kind = "uninterruptible"

    power: Positive
    """The power that it draws while it runs."""
    hours: Positive
    """The length of the run, in hours."""
    preferred: OneOrMoreClocks
    """The start time that the household would choose, or one for each window."""

    @model_validator(mode="after")
    def _has_a_time_for_each_window(self) -> Self:
        wanted = 1 if self.once_a_day else len(self.windows)
        if isinstance(self.preferred, tuple) and len(self.preferred) != wanted:
            each = f", or one for each of the {wanted} windows" if wanted > 1 else ""
            raise ValueError(f"preferred: give one time{each}")
        return self

    def check(self, horizon: Horizon) -> None:
        super().check(horizon)
        for occurrence in self.occurrences(horizon):
            if self._fits(occurrence, horizon).any() or self._is_cut_short(occurrence, horizon):
                continue
            problem = f"hours: a run of {self.hours:g} h does not fit inside the window"
            if (occurrence.left >= self.hours).any():
                raise InputError(
                    f"{problem} before the scenario ends; "
                    "only a scenario of more than a day lets it run on past its end of day"
                )
            raise InputError(f"{problem} from the start of any slot")

    @remembered
    def runs(self, horizon: Horizon) -> Runs:
        runs = Runs([], horizon.zeros(), horizon.zeros())
        for occurrence in self.occurrences(horizon):
            slots, shift = occurrence.slots, self._shift(occurrence)
            if self._is_cut_short(occurrence, horizon):
                since = np.arange(len(slots)) * horizon.hours
                share = np.clip((self.hours - since) / horizon.hours, 0, occurrence.share)
                runs.fixed[occurrence.here] = self.power * share[occurrence.now]
            elif len(begun := self._begun(occurrence, horizon)):
                rest = self.profile(horizon)[-begun[0] :][: horizon.slots]
                runs.fixed[: len(rest)] = rest
            elif (allowed := self._allowed(occurrence, horizon, shift)).any():
                runs.starts.append(np.sort(slots[allowed]))
                runs.shift[slots[allowed]] = shift[allowed]
        return runs

    def formulate(self, horizon: Horizon) -> Formulation:
        runs = self.runs(horizon)
        if self.decided is not None or not runs.starts:
            start = horizon.zeros() if self.decided is None else self.decided
            plan = self.started(start, horizon)
            return Formulation(plan.power, cost=plan.cost, states=plan.states)
        starts = np.concatenate(runs.starts)
        share = cp.Variable(len(starts))
        start = sparse.eye_array(horizon.slots, format="csc")[:, starts] @ share
        profile = self.profile(horizon)[: horizon.slots]
        drawn = sparse.diags_array(
            list(profile), offsets=list(-np.arange(len(profile))), shape=(horizon.slots,) * 2
        )
        return Formulation(
            power=drawn @ start + runs.fixed,
            constraints=[share >= 0, *(cp.sum(start[slots]) == 1 for slots in runs.starts)],
            cost=cp.multiply(self.discomfort(runs, horizon), start),
            states={"_start": start, **self.states(horizon)},
            choices=[share],
        )

    def started(self, start: Array, horizon: Horizon) -> Plan:
        """The plan that follows from the share of a run that starts in each slot."""
        runs = self.runs(horizon)
        power = runs.fixed + self._drawn(start, horizon)
        states = self.states(horizon) | ({"_start": start} if self.decided is None else {})
        return Plan(power, self.discomfort(runs, horizon) * start, states)

    def limits(self, horizon: Horizon) -> Range:
        runs, start = self.runs(horizon), horizon.zeros()
        for slots in runs.starts:
            start[slots] = 1
        return Range(
            runs.fixed.copy(), runs.fixed + np.minimum(self._drawn(start, horizon), self.power)
        )

    def baseline(self, horizon: Horizon) -> Array:
        runs, start = self.runs(horizon), horizon.zeros()
        for slots in runs.starts:
            start[slots[np.argmin(runs.shift[slots])]] = 1
        return runs.fixed + self._drawn(start, horizon)

    def offer(self, horizon: Horizon) -> Offer:
        runs = self.runs(horizon)
        profile, cost = self._drawn(_marked(0, horizon), horizon), self.discomfort(runs, horizon)
        fixed = [Band(lower=runs.fixed, upper=runs.fixed)] if runs.fixed.any() else []
        free = [
            Run(device=self.name, profile=profile, starts=_marked(slots, horizon), cost=cost)
            for slots in runs.starts
        ]
        return (*fixed, *free)

    def shortfall(self, horizon: Horizon) -> Array:
        short = horizon.zeros()
        for occurrence in self.occurrences(horizon):
            if self._is_cut_short(occurrence, horizon) and not occurrence.later.any():
                lacking = self.hours - horizon.hours * occurrence.share.sum()
                short[occurrence.here.max()] = self.power * max(lacking, 0.0)
        return short

    @property
    def has_integer_choices(self) -> bool:
        return True

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        """Draw a start time by its relaxed weight. All starts with some weight are equally good."""
        if self.decided is not None:
            return self
        start = horizon.zeros()
        for slots in self.runs(horizon).starts:
            weight = plan.states["_start"][slots]
            ladder = np.cumsum(np.where(weight > _NEGLIGIBLE_START * weight.max(), weight, 0))
            start[slots[np.searchsorted(ladder, draw * ladder[-1], side="right")]] = 1
        return self.deciding(start)

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        runs, start = self.runs(horizon), horizon.zeros()
        for slots in runs.starts:
            drawn = plan.power[slots]
            start[slots[np.argmax(drawn > _NEGLIGIBLE_START * drawn.max())]] = 1
        return self.discomfort(runs, horizon) * start

    @remembered
    def profile(self, horizon: Horizon) -> Array:
        """Mean power in each slot of the run. It may end part-way through the last."""
        length = self.hours / horizon.hours
        left = length - np.arange(math.ceil(length - _ROUNDING), dtype=np.float64)
        return np.asarray(self.power * np.minimum(left, 1.0))

    def discomfort(self, runs: Runs, horizon: Horizon) -> Array:
        """The cost of starting in each slot, as a rate per hour over that slot."""
        return self.alpha * runs.shift / horizon.hours

    def _fits(self, occurrence: Occurrence, horizon: Horizon) -> Mask:
        """The slots from which a run ends inside the window, and inside a typical day."""
        fits = occurrence.left >= self.hours - _ROUNDING
        if is_typical_day(horizon):
            fits &= self._ends_by(occurrence, horizon, horizon.hours_to_end)
        return fits

    def _ends_by(self, occurrence: Occurrence, horizon: Horizon, hours: float) -> Mask:
        return np.asarray(occurrence.slots * horizon.hours + self.hours <= hours + _ROUNDING)

    def _is_cut_short(self, occurrence: Occurrence, horizon: Horizon) -> bool:
        """Where a clock change leaves too little time, it runs while the window is open."""
        could = occurrence.shortened and self.hours <= occurrence.length
        return could and not self._fits(occurrence, horizon).any()

    def _begun(self, occurrence: Occurrence, horizon: Horizon) -> Indices:
        """The past slots in which it has run."""
        if occurrence.is_within_horizon:
            return occurrence.slots[:0]
        drawn = self._drawn_earlier(occurrence)
        return np.asarray(
            occurrence.slots[occurrence.past][drawn > 1e-3 * self.profile(horizon)[0]]
        )

    def _allowed(self, occurrence: Occurrence, horizon: Horizon, shift: Array) -> Mask:
        """A run belongs to the part of a cut occurrence that holds its preferred start."""
        fits = self._fits(occurrence, horizon)
        if occurrence.is_within_horizon or not fits.any():
            return fits
        best = int(np.argmin(np.where(fits, shift, np.inf)))
        if not occurrence.in_run[best] or occurrence.later[best]:
            return np.zeros_like(fits)
        fits &= occurrence.now & self._ends_by(occurrence, horizon, horizon.hours_to_end)
        # Slots past the horizon have no price yet, so a run extends into them only from its
        # preferred start.
        priced = fits & self._ends_by(occurrence, horizon, horizon.slots * horizon.hours)
        if fits[best] and not priced[best]:
            return np.asarray(np.arange(len(fits)) == best)
        return priced if priced.any() else fits

    def _shift(self, occurrence: Occurrence) -> Array:
        times = self.preferred if isinstance(self.preferred, tuple) else (self.preferred,)
        wished = times[occurrence.window % len(times)] - self.windows[occurrence.window][0]
        # A preferred time outside the window counts from the nearer end.
        margin = (24 - occurrence.length) / 2
        wished = (wished + margin) % 24 - margin
        if len(times) < len(self.windows):
            wished = min(max(wished, 0.0), occurrence.length - self.hours)
        return np.abs(occurrence.since - wished)

    def _drawn(self, start: Array, horizon: Horizon) -> Array:
        return np.asarray(np.convolve(start, self.profile(horizon))[: horizon.slots], np.float64)
