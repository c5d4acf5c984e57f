"""When to test for convergence. A test can cost several steps, so it waits until it is likely to pass."""

import math


class Forecast:
    """The step at which the error will reach a tolerance, extrapolated from the tests so far.

    Parameters
    ----------
    first : int
        The step of the first test.
    growth : float
        The most by which one test's step exceeds the last's. Convergence may speed up at any time.
    """

    def __init__(self, first: int, growth: float) -> None:
        self.next_test = first
        self._growth = growth
        self._last = (0, 0.0)
        self._slope = 0.0

    def record(self, j: int, error: float, tolerance: float) -> float:
        """Note a test and plan the next. Returns the step, past or future, at which the tolerance is met."""
        if 0 < error < math.inf and j > self._last[0]:
            self._slope = (self._last[1] - math.log(error)) / (j - self._last[0])
            self._last = (j, math.log(error))
        if 0 < error < math.inf and self._slope > 0:
            needed = j + math.log(error / tolerance) / self._slope
        else:
            needed = j if error <= tolerance else math.inf
        self.next_test = max(j + 1, math.ceil(min(needed + 0.2, self._growth * j + 2)))
        return needed
