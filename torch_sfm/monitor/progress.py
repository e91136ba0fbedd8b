"""Progress bars."""

import math
import sys
from collections import deque
from contextlib import suppress
from typing import Any

from tqdm import tqdm

from torch_sfm.chain import Callback, Chain
from torch_sfm.monitor.averages import Monitor, SampleTarget
from torch_sfm.monitor.forecast import expected_samples

# The seconds between two updates of a bar. A batch job's log should stay short.
_WATCHED_INTERVAL = 0.2
_LOGGED_INTERVAL = 30

_RECENT_TRAJECTORIES = 20  # the warm-up's bar shows the acceptance of so many, since tuning keeps changing it


class _ForgivingStream:
    """Writes to standard error, but does not let a closed pipe or a lost terminal stop the run."""

    def write(self, text: str) -> None:
        with suppress(OSError):
            sys.stderr.write(text)

    def flush(self) -> None:
        with suppress(OSError):
            sys.stderr.flush()

    def __getattr__(self, name: str) -> object:
        return getattr(sys.stderr, name)

    def __eq__(self, other: object) -> bool:
        return other is sys.stderr or isinstance(other, _ForgivingStream)  # tqdm then treats it as the terminal

    def __hash__(self) -> int:
        return hash(sys.stderr)


class Progress(Callback):
    """Shows one progress bar for the warm-up, and then one for the samples."""

    order = 1

    def __init__(self, monitor: Monitor, target: SampleTarget) -> None:
        self.monitor = monitor
        self.target = target
        self._bar: tqdm | None = None
        self._recent_acceptance: deque[float] = deque(maxlen=_RECENT_TRAJECTORIES)

    def on_start(self, chain: Chain) -> None:
        self.on_stop(chain)
        if chain.finished:
            return
        if chain.warming_up:
            self._open_bar("warm-up", done=chain.step, total=chain.warmup)
        else:
            self._open_bar("sampling" if chain.sampler else "measuring", done=chain.samples_done, total=chain.samples)

    def _open_bar(self, name: str, done: int, total: int) -> None:
        is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules  # a terminal, or a notebook
        interval = _WATCHED_INTERVAL if is_watched else _LOGGED_INTERVAL
        pace = {"mininterval": interval, "maxinterval": 60, "smoothing": 0.05}
        self._bar = tqdm(desc=name, initial=done, total=total, unit="traj", file=_ForgivingStream(), **pace)  # type: ignore[call-overload]

    def _advance(self, text: str) -> None:
        assert self._bar is not None
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()

    def on_warmup_step(self, chain: Chain) -> None:
        recent = self._recent_acceptance
        recent.append(chain.state.record.get("acceptance", math.nan))
        self._advance(f"acceptance {sum(recent) / len(recent):.2f}")
        if not chain.warming_up:
            self.on_start(chain)

    def on_sample(self, chain: Chain) -> None:
        effective = self.monitor.effective_samples()
        shown = {"acceptance {:.2f}": self.monitor.acceptance(chain), "effective {:.0f}": effective}
        if self._bar is not None:  # with a target, it will stop sooner than planned
            target = self.target.effective_samples
            most = chain.samples
            if forecast := self.target.forecast:
                most = min(most, max(forecast.samples or 0, chain.samples_done))
            self._bar.total = expected_samples(most, target, chain.samples_done, effective)
        self._advance(", ".join(text.format(value) for text, value in shown.items() if math.isfinite(value)))

    def on_stop(self, chain: Chain) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def watchers(progress: bool, effective_samples: float | None = None) -> list[Any]:
    """Return a chain's `Monitor`, its `SampleTarget`, and its `Progress` if that is wanted."""
    monitor = Monitor()
    target = SampleTarget(monitor, effective_samples)
    return [monitor, target, Progress(monitor, target)] if progress else [monitor, target]
