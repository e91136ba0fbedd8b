"""Curves and figures for TensorBoard."""

import io
import math
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from tensorboard.compat.proto import event_pb2, summary_pb2
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from torch_sfm.chain import Callback, Chain
from torch_sfm.chain.state import scalars_of
from torch_sfm.lattice.fourier import folded_index
from torch_sfm.model import SpinFermionModel
from torch_sfm.monitor.averages import CHECK_EVERY, Monitor
from torch_sfm.observables import OrderParameter
from torch_sfm.samplers import HMC
from torch_sfm.storage.files import writing
from torch_sfm.storage.folder import ChainFolder
from torch_sfm.tuners.schedule import Tuner, window_ends

# The plot against ω shows the frequencies below this, where the physics is, but no fewer than a few.
_HIGHEST_FREQUENCY = 5
_FEWEST_FREQUENCIES = 4

Event = event_pb2.Event
Summary = summary_pb2.Summary

_SMALLEST_CHI = 1e-30  # it keeps 1/χ finite
_TAGS = {"length": "trajectory_length"}  # the numbers of a sampler's record that get a clearer name here
_TUNED = ("step_size", "n_steps", "length", "persistence", "tolerance", "bias_from", "bias_to")  # under "tuning"


def _figure() -> Figure:
    figure = Figure(figsize=(4.4, 3.3), dpi=110)
    figure.subplots_adjust(left=0.17, bottom=0.15, right=0.95, top=0.9)
    return figure


def cuts(table: np.ndarray, model: SpinFermionModel, symbol: str, title: str) -> dict[str, Figure]:
    """Draw a table over ω, qx and qy, which may be folded: against ω, against q, and as a map at ω = 0."""
    lattice = model.lattice
    table = table[tuple(slice(size // 2 + 1) for size in lattice.shape)]
    omega = 2 * np.pi / model.beta * np.arange(len(table))
    qx, qy = (np.linspace(0, np.pi, count) for count in table.shape[1:])
    figures = {name: _figure() for name in ("against_omega", "against_q", "map")}
    frequency, momentum, plane = (figure.subplots() for figure in figures.values())
    shown = max(np.count_nonzero(omega < _HIGHEST_FREQUENCY), _FEWEST_FREQUENCIES)
    frequency.plot(omega[:shown], table[:shown, 0, 0], "o-", markersize=3)
    frequency.set(xlabel="ω", ylabel=f"{symbol}(ω, q = 0)", title=title)
    momentum.plot(qx, table[0, :, 0], "o-", markersize=3, label="along (1, 0)")
    if lattice.has_swap:
        momentum.plot(qx * np.sqrt(2), table[0].diagonal(), "s--", markersize=3, label="along (1, 1)")
    else:
        momentum.plot(qy, table[0, 0], "s--", markersize=3, label="along (0, 1)")
    momentum.set(xlabel="|q|", ylabel=f"{symbol}(ω = 0, q)", title=title)
    momentum.legend()
    whole = np.fft.fftshift(table[0][np.ix_(*map(folded_index, lattice.sizes))])
    mesh = plane.pcolormesh(*map(np.fft.fftshift, lattice.momenta()), whole.T, norm=LogNorm())
    plane.set(xlabel="$q_x$", ylabel="$q_y$", title=title, aspect="equal")
    figures["map"].subplots_adjust(left=0.05, right=0.85)
    figures["map"].colorbar(mesh, label=f"{symbol}(ω = 0, q)", fraction=0.1, pad=0.03, format="%g")
    return figures


class TensorBoard(Callback):
    """Logs the sampler's numbers, the measurements, and figures of χ⁻¹ and of the metric.

    It writes the events itself, since the thread of torch's SummaryWriter would turn a full disk into a traceback.
    """

    order = 1

    def __init__(self, run: Path, monitor: Monitor) -> None:
        self.run = run
        self.monitor = monitor
        self._order_parameter = OrderParameter()

    def on_start(self, chain: Chain) -> None:
        folder = ChainFolder(self.run, chain.index).tensorboard
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            earlier = [int(path.suffix[1:]) for path in folder.glob("events.out.tfevents." + "[0-9]" * 6)]
            self._path = folder / f"events.out.tfevents.{max(earlier, default=0) + 1:06d}"  # read in order of name
            self._writer = RecordWriter(self._path.open("wb", buffering=0))
        self._write(file_version="brain.Event:2")
        # This drops the points that a killed run logged past its checkpoint.
        self._write(step=chain.step + 1, session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))

    def _write(self, **fields: Any) -> None:
        with writing(self._path):
            self._writer.write(Event(wall_time=time.time(), **fields).SerializeToString())

    def _log(self, chain: Chain, values: Iterable[Any]) -> None:
        self._write(step=chain.step, summary=Summary(value=values))

    def _log_scalars(self, chain: Chain, scalars: dict[str, float]) -> None:
        finite = {tag: value for tag, value in scalars.items() if math.isfinite(value)}
        self._log(chain, (Summary.Value(tag=tag, simple_value=value) for tag, value in finite.items()))

    def _log_figures(self, chain: Chain, group: str, table: Tensor, symbol: str, title: str) -> None:
        for name, figure in cuts(table.cpu().numpy(), chain.model, symbol, title).items():
            png = io.BytesIO()
            figure.savefig(png, format="png")
            width, height = figure.canvas.get_width_height()
            image = Summary.Image(width=width, height=height, encoded_image_string=png.getvalue())
            self._log(chain, [Summary.Value(tag=f"{group}/{name}", image=image)])

    def _sampler_scalars(self, chain: Chain) -> dict[str, float]:
        record = dict(chain.state.record)
        iterations = record.pop("iterations", 0)
        solves = record.pop("solves", 0)
        record.pop("accepted", None)
        scalars = {}
        for name, value in record.items():
            group = "tuning" if name in _TUNED else "sampler"
            scalars[f"{group}/{_TAGS.get(name, name)}"] = float(value)
        return scalars | {"sampler/solver_iterations": iterations / solves if solves else math.nan}

    def on_warmup_step(self, chain: Chain) -> None:
        # Nothing is stored of the warm-up. These curves run on into those of the samples, and show the thermalisation.
        slow = scalars_of(self._order_parameter.measure(chain, chain.state.phi))
        observed = {f"observables/{name}": slow[name] for name in ("chi", "phi2")}
        tuners = [callback for callback in chain.callbacks if isinstance(callback, Tuner)]
        tuned = {f"tuning/{name}": value for tuner in tuners for name, value in tuner.curves(chain).items()}
        self._log_scalars(chain, self._sampler_scalars(chain) | observed | tuned)
        if chain.index == 0 and isinstance(chain.sampler, HMC) and chain.step in window_ends(chain.warmup)[:-1]:
            mass = chain.sampler.metric.mass
            self._log_figures(chain, "metric", mass, "M", f"metric at trajectory {chain.step}")

    def on_sample(self, chain: Chain) -> None:
        monitor = self.monitor
        done = chain.samples_done
        scalars = self._sampler_scalars(chain) | {"sampler/mean_acceptance": monitor.acceptance(chain)}
        scalars |= {f"observables/{name}": value for name, value in scalars_of(chain.state.measurements).items()}
        if done % CHECK_EVERY == 0:
            scalars |= {f"tau_int/{name}": tau for name, tau in monitor.taus.items()}
            scalars["sampler/effective_samples"] = monitor.effective_samples()
        self._log_scalars(chain, scalars)
        # Figures are slow to draw, so that is done only when the number of samples is a power of two, and at the end.
        doubled = done >= CHECK_EVERY and done.bit_count() == 1
        if chain.index == 0 and monitor.chi_sum is not None and (doubled or chain.finished):
            chi = (monitor.chi_sum / monitor.chi_count).clamp(min=_SMALLEST_CHI)
            self._log_figures(chain, "inverse_chi", 1 / chi, "χ$^{-1}$", f"after {done} samples")

    def on_stop(self, chain: Chain) -> None:
        with suppress(OSError):  # nothing is buffered
            self._writer.close()
        del self._writer  # a chain that holds a file cannot be pickled
