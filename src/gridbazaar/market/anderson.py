"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

from gridbazaar.arrays import Array

_MEMORY = 5
_REGULARISATION = 1e-8
_MOST_REACH = 20.0


class Anderson:
    """Extrapolates from the last few steps, and goes back when that makes things worse."""

    def __init__(self, metric: Array) -> None:
        self._metric = metric.ravel()
        self._step_changes = np.empty((_MEMORY, metric.size))
        self._target_changes = np.empty((_MEMORY, metric.size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._seen = 0
        self._last: tuple[Array, Array] | None = None
        self._extrapolated = False

    def next(self, point: Array, step: Array) -> Array:
        """The next point, given that the plain iteration would go to `point + step`."""
        scaled, target = step.ravel() * self._metric, (point + step).ravel()
        if self._last is not None:
            last_scaled, last_target = self._last
            if self._extrapolated and scaled @ scaled > last_scaled @ last_scaled:
                self._seen, self._extrapolated = 0, False
                return last_target.reshape(point.shape)
            self._remember(scaled - last_scaled, target - last_target)
        self._last = scaled, target
        correction = self._correction(scaled)
        self._extrapolated = correction is not None
        return (target if correction is None else target - correction).reshape(point.shape)

    def _remember(self, step_change: Array, target_change: Array) -> None:
        place = self._seen % _MEMORY
        self._step_changes[place], self._target_changes[place] = step_change, target_change
        self._seen += 1
        used = min(self._seen, _MEMORY)
        self._gram[place, :used] = self._gram[:used, place] = (
            self._step_changes[:used] @ step_change
        )

    def _correction(self, scaled: Array) -> Array | None:
        used = min(self._seen, _MEMORY)
        gram = self._gram[:used, :used]
        if not (ridge := _REGULARISATION * (np.trace(gram) + scaled @ scaled)) or not used:
            return None
        mix = np.linalg.solve(gram + ridge * np.eye(used), self._step_changes[:used] @ scaled)
        correction: Array = mix @ self._target_changes[:used]
        reach = np.linalg.norm(correction * self._metric) / (np.linalg.norm(scaled) or 1.0)
        return correction if reach <= _MOST_REACH else correction * (_MOST_REACH / reach)
