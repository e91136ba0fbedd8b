"""How many threads the compiled kernel should use just now.

Threads wait for each other several times in each application of E. Beside other busy programs, one of them is often
not running, and then two threads are many times slower than one. The kernel's results do not depend on the number of
threads, so it may try other numbers as it goes, and a run still repeats bit for bit.
"""

import math

_WINDOW = 0.2  # seconds over which a speed is measured; the system's time slices are far shorter
_TRIAL_COST = 0.02  # the share of the time that trials of slower teams may waste
_CLEAR_GAIN = 1.1  # a smaller difference between two speeds may be noise
_COLLAPSE = 0.5  # a fall of the speed to this share means that other programs have started


class Team:
    """Keeps to the fastest number of threads, and tries fewer or more now and then.

    Args:
        largest: The most threads that may be used.
    """

    def __init__(self, largest: int) -> None:
        self.largest = largest
        self.size = largest  # the number to use for the next piece of work
        self._best_size, self._best_speed = largest, 0.0
        self._work, self._seconds = 0.0, 0.0  # of the present window
        self._until_trial = 0.0  # seconds
        self._try_fewer, self._try_single = True, False

    def record(self, work: float, seconds: float) -> None:
        """Take note that `size` threads did this much work in this time. That may change `size`."""
        self._work += work
        self._seconds += seconds
        if self._seconds < _WINDOW or self.largest == 1:
            return
        speed, window = self._work / self._seconds, self._seconds
        self._work, self._seconds = 0.0, 0.0
        if self.size == self._best_size:
            self._after_usual_window(speed, window)
        else:
            self._after_trial(speed, window)

    def _after_usual_window(self, speed: float, seconds: float) -> None:
        self._until_trial -= seconds
        if speed < _COLLAPSE * self._best_speed and self.size > 1:
            self._until_trial, self._try_fewer = 0.0, True
        self._best_speed = speed
        if self._until_trial <= 0:
            self._try_fewer = self.size == self.largest or (self._try_fewer and self.size > 1)
            self.size = self._fewer() if self._try_fewer else min(2 * self.size, self.largest)

    def _fewer(self) -> int:
        """Half as many and a single thread, in turn. On a full machine, only a single thread waits for no other."""
        self._try_single = not self._try_single
        return 1 if self._try_single else math.ceil(self.size / 2)

    def _after_trial(self, speed: float, seconds: float) -> None:
        if speed > _CLEAR_GAIN * self._best_speed:  # the next trial comes at once, and goes the same way
            self._best_size, self._best_speed = self.size, speed
            return
        wasted = seconds * max(1 - speed / self._best_speed, _CLEAR_GAIN - 1)
        self._until_trial = wasted / _TRIAL_COST
        self._try_fewer = not self._try_fewer
        self.size = self._best_size
