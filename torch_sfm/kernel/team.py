"""How many threads the compiled kernel should use just now.

Threads wait for each other several times in each application of E. Beside other busy programs, one of them is often
not running, and then two threads are many times slower than one. The kernel's results do not depend on the number of
threads, so it may try other numbers as it goes, and a run still repeats bit for bit.
"""

import math

_WINDOW_SECONDS = 0.2  # A speed is measured over this time, which is far longer than the system's time slices.
_TRIAL_COST = 0.02  # Trials of slower teams may waste this share of the time.
_CLEAR_GAIN = 1.1  # A smaller ratio between two speeds may be noise.
_COLLAPSE = 0.5  # A fall of the speed to this share means that other programs have started.


class Team:
    """Keeps to the fastest number of threads, and tries fewer or more now and then.

    Time is cut into windows, and the speed of each is measured. A usual window has the best size that is known.
    A trial is a window with another size, which becomes the best if it is clearly faster.

    Args:
        largest: The most threads that may be used.

    Attributes:
        size: The number of threads to use for the next piece of work.
    """

    def __init__(self, largest: int) -> None:
        self.largest = largest
        self.size = largest
        self._best_size = largest
        self._best_speed = 0.0
        self._window_work = 0.0
        self._window_seconds = 0.0
        self._seconds_until_trial = 0.0
        self._try_fewer = True  # The next trial has fewer threads, and not more.
        self._try_single = False  # The last trial of fewer threads had just one.

    def record(self, work: float, seconds: float) -> None:
        """Take note of a piece of work that `size` threads did. That may change `size`.

        Args:
            work: Its amount, in any unit that stays the same. The kernel counts applications of E.
            seconds: The time that it took by the clock.
        """
        self._window_work += work
        self._window_seconds += seconds
        if self._window_seconds < _WINDOW_SECONDS or self.largest == 1:
            return
        speed = self._window_work / self._window_seconds
        if self.size == self._best_size:
            self._after_usual_window(speed, self._window_seconds)
        else:
            self._after_trial(speed, self._window_seconds)
        self._window_work = 0.0
        self._window_seconds = 0.0

    def _after_usual_window(self, speed: float, seconds: float) -> None:
        self._seconds_until_trial -= seconds
        if speed < _COLLAPSE * self._best_speed and self.size > 1:
            self._seconds_until_trial = 0.0
            self._try_fewer = True
        self._best_speed = speed
        if self._seconds_until_trial <= 0:
            self._start_trial()

    def _start_trial(self) -> None:
        # At either end of the range, there is only one way to go.
        if self.size == self.largest:
            self._try_fewer = True
        elif self.size == 1:
            self._try_fewer = False
        self.size = self._fewer() if self._try_fewer else min(2 * self.size, self.largest)

    def _fewer(self) -> int:
        """Return 1 and half of the size, in turn. On a full machine, only a single thread waits for no other."""
        self._try_single = not self._try_single
        return 1 if self._try_single else math.ceil(self.size / 2)

    def _after_trial(self, speed: float, seconds: float) -> None:
        if speed > _CLEAR_GAIN * self._best_speed:
            # No wait is set, so the next trial comes after one window, and goes the same way.
            self._best_size = self.size
            self._best_speed = speed
            return
        # The more a trial wasted, the longer the next one waits. A tie counts as a small loss, so that it waits too.
        wasted_share = max(1 - speed / self._best_speed, _CLEAR_GAIN - 1)
        self._seconds_until_trial = seconds * wasted_share / _TRIAL_COST
        self._try_fewer = not self._try_fewer
        self.size = self._best_size
