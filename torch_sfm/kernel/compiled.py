"""The Python side of the C kernel in csrc/: it owns the memory and knows the layout."""

import ctypes
import functools
import importlib.util
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from ctypes import c_double, c_float, c_long, c_void_p
from time import perf_counter

import numpy as np
import torch
from torch import Tensor

from torch_sfm.kernel.fft_plan import Plan, make_plan
from torch_sfm.kernel.interface import LONGEST_BASIS, ForceTerm, Kernel, Recurrence, Sandwich, Slopes, TraceTables
from torch_sfm.kernel.team import Team
from torch_sfm.model import SpinFermionModel
from torch_sfm.solvers.vectors import not_converged

VARIANTS = ("generic", "avx2", "avx512")
_LINES_PER_THREAD = 3  # as in csrc/kernel.h

# Below this many sites, each of torch's operations is over within a time slice of the system. Threads then gain
# little on an idle machine, and lose much on a busy one.
_SITES_FOR_TORCH_THREADS = 500_000


class _Stage(ctypes.Structure):
    _fields_ = [(name, c_long) for name in ("radix", "span", "inner")] + [
        (name, c_void_p) for name in ("twiddles", "roots")
    ]


class _Plan(ctypes.Structure):
    _fields_ = [("size", c_long), ("n_stages", c_long), ("stages", ctypes.POINTER(_Stage))]


class _Lattice(ctypes.Structure):
    _fields_ = (
        [(name, _Plan) for name in ("time", "space")]
        + [(name, c_long) for name in ("tau_blocks", "k_blocks", "plane", "threads", "side")]
        + [(name, c_void_p) for name in ("tau_sites", "site_places", "omega_places", "wave_places")]
        + [(name, c_void_p) for name in ("field", "work", "lines", "partial_sums")]
    )


class _Sandwich(ctypes.Structure):
    _fields_ = [*((name, c_void_p) for name in Sandwich._fields), ("sign", c_float)]


@functools.cache
def _library_or_reason() -> ctypes.CDLL | str:
    spec = importlib.util.find_spec("torch_sfm.kernel._kernel")
    if spec is None:
        return "the compiled kernel was not built; install a C compiler, then install torch-sfm again"
    try:
        return ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"the compiled kernel cannot be loaded, as {error}; provide that library, or install torch-sfm again"


def load_library() -> ctypes.CDLL | None:
    """The C library, or None if there is none that this machine can load."""
    found = _library_or_reason()
    return None if isinstance(found, str) else found


def why_no_library() -> str:
    found = _library_or_reason()
    return found if isinstance(found, str) else "the compiled kernel was not built for this processor"


def supported_variants() -> tuple[str, ...]:
    """The compiled variants that this processor runs, slowest first. Empty if none was built."""
    library = load_library()
    return VARIANTS[: library.sfm_processor_level() + 1] if library else ()


class CompiledKernel(Kernel):
    """Spinors have shape (k blocks, 2, N, lanes), and tables (k blocks, 1, N, lanes)."""

    def __init__(self, model: SpinFermionModel, variant: str, restart: int, max_iterations: int) -> None:
        super().__init__(model, restart, max_iterations)
        self.name = variant
        self._library = load_library()
        self._memory: list[Tensor] = []  # C holds bare pointers to these
        lanes = getattr(self._library, f"sfm_{variant}_lanes")()
        n_slices, sites = model.n_slices, model.L**2
        time, space = make_plan(n_slices), make_plan(model.L, model.L)
        tau_blocks, k_blocks = math.ceil(n_slices / lanes), math.ceil(sites / lanes)
        plane = k_blocks * lanes + 1  # odd, so that planes fall on different cache sets
        self._max_threads = torch.get_num_threads()
        self._team: Team | None = None
        floats = (
            tau_blocks * sites * 3,
            tau_blocks * plane * 4,
            self._max_threads * _LINES_PER_THREAD * tau_blocks * lanes * 2,
            (max(restart, LONGEST_BASIS) + 1) * k_blocks,  # as doubles, two for each block
        )
        orders = time.sites, space.sites.argsort(), time.waves.argsort(), space.waves.argsort()
        self._lattice = _Lattice(
            self._c_plan(time),
            self._c_plan(space),
            *(tau_blocks, k_blocks, plane, 1, model.L),
            *(self._keep(torch.from_numpy(order)) for order in orders),
            *(self._keep(torch.zeros(count * lanes, dtype=torch.float32)) for count in floats),
        )
        self._volume = n_slices * sites
        self._field_factor = c_double(self.coupling / self._volume)  # with the norm of the transforms
        self._places = self._layout(time, space, lanes)
        self._inverse_places = self._places.flatten().argsort()[: self._volume]
        self._in_use = (self._places[-1] < self._volume).float()  # of the last block's lanes
        self._spinor_shape = (k_blocks, 2, n_slices, lanes)
        self._mode_shape = (*model.field_shape[:3], model.L // 2 + 1, 2)
        self._site_order = torch.from_numpy(time.sites), torch.from_numpy(space.sites)
        self._spare = torch.zeros(3 * floats[1] * lanes, dtype=torch.float32)  # the gradient's three work arrays
        self._sums = torch.zeros(floats[0] * lanes, dtype=torch.float32)  # a gradient, in the field's layout

    @property
    def spinor_shape(self) -> tuple[int, ...]:
        return self._spinor_shape

    def _keep(self, tensor: Tensor) -> int:
        self._memory.append(tensor)
        return tensor.data_ptr()

    def _c_plan(self, plan: Plan) -> _Plan:
        stages = [
            _Stage(s.radix, s.span, s.inner, *(self._keep(torch.from_numpy(t)) for t in (s.twiddles(), s.roots())))
            for s in plan.stages
        ]
        return _Plan(len(plan.sites), len(stages), (_Stage * len(stages))(*stages))

    def _layout(self, time: Plan, space: Plan, lanes: int) -> Tensor:
        """For each place of a table, the flat index of its (θ, k); the volume marks a spare place."""
        sites = len(space.waves)
        k = np.pad(space.waves, (0, -sites % lanes), constant_values=self._volume)
        # The order in which load_interleaved() leaves the lanes.
        k = k.reshape(-1, lanes // 4, 2, 2).transpose(0, 2, 1, 3).reshape(-1, 1, 1, lanes)
        return torch.from_numpy(np.minimum(k + sites * time.waves[:, None], self._volume))

    @contextmanager
    def sharing_the_machine(self) -> Iterator[None]:
        threads = torch.get_num_threads()
        self._team = Team(min(threads, self._max_threads))
        if self._volume < _SITES_FOR_TORCH_THREADS:
            torch.set_num_threads(1)  # torch's sums depend on its threads, so their number must not follow the load
        try:
            yield
        finally:
            self._team = None
            torch.set_num_threads(threads)

    def _iterate(self, function: str, *arguments: object, done_before: int = 0) -> int:
        """Call a function that returns a count of applications, and tell the team how fast they went."""
        start = perf_counter()
        count = self._call(function, *arguments)
        if self._team is not None:
            self._team.record(count - done_before, perf_counter() - start)
        return count

    def _call(self, function: str, *arguments: object) -> int:
        self._lattice.threads = self._team.size if self._team else min(torch.get_num_threads(), self._max_threads)
        converted = [c_void_p(a.data_ptr()) if isinstance(a, Tensor) else a for a in arguments]
        return int(getattr(self._library, f"sfm_{self.name}_{function}")(ctypes.byref(self._lattice), *converted))

    def _c_sandwich(self, operator: Sandwich, adjoint: bool, *spinors: Tensor) -> object:
        self._check(*operator, *spinors)
        after, middle, before, diagonal = (None if table is None else table.data_ptr() for table in operator)
        if adjoint:
            after, before = before, after
        return ctypes.byref(_Sandwich(after, middle, before, diagonal, -1 if adjoint else 1))

    def _check(self, *tensors: Tensor | None) -> None:
        """C reads raw memory, where a stride, a lazy conjugate or a wrong size would go unseen."""
        for t in tensors:
            if t is not None and not (
                t.shape in (self._spinor_shape, self._places.shape)
                and t.dtype == torch.complex64
                and t.is_contiguous()
                and not t.is_conj()
            ):
                raise ValueError("the kernel takes only what its pack() and table() give")

    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        values = values.to(torch.complex64).flatten()
        return torch.cat([values, values.new_tensor([padding])]).take(self._places)

    def site_table(self, values: Tensor) -> Tensor:
        slices, sites = self._site_order
        lanes = self._spinor_shape[-1]
        ordered = torch.view_as_real(values.to(torch.complex64).flatten(1)[slices][:, sites])
        padded = torch.cat([ordered, ordered.new_zeros(-len(slices) % lanes, len(sites), 2)])
        return padded.view(-1, lanes, len(sites), 2).permute(0, 2, 3, 1).contiguous()  # [τ block][site][re, im][lane]

    def pack(self, spinor: Tensor) -> Tensor:
        return torch.cat([self.table(spin) for spin in spinor], dim=1)

    def unpack(self, spinor: Tensor) -> Tensor:
        spins = [spin.flatten().take(self._inverse_places) for spin in spinor.unbind(1)]
        return torch.stack(spins).view(2, *self.model.lattice_shape)

    def set_field(self, phi: Tensor) -> None:
        field = self.model.spin_vector(phi.view(self.model.field_shape).float()).contiguous()
        self._call("set_field", field, self._field_factor)

    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        self._call("apply", self._c_sandwich(operator, adjoint, out, spinor), out, spinor)
        return out

    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        solution, residual = torch.empty_like(source), c_double()
        limits = c_long(self.restart), c_long(min(self.max_iterations, 2**31 - 1)), c_double(tolerance)
        operator = self._c_sandwich(deviation, adjoint, source)
        basis = self.basis(self.restart + 1)
        iterations = self._iterate("solve", operator, solution, source, basis, *limits, ctypes.byref(residual))
        if not residual.value <= tolerance:
            raise not_converged("GMRES", iterations, residual.value, tolerance)
        return solution, iterations

    def _check_basis(self, basis: Tensor) -> None:
        if basis.shape[1:] != self._spinor_shape or basis.dtype != torch.complex64 or not basis.is_contiguous():
            raise ValueError("the kernel takes only a stretch of what its basis() gives")

    def arnoldi(self, operator: Sandwich, basis: Tensor, steps: int, recurrence: Recurrence, adjoint: bool) -> int:
        self._check_basis(basis)
        columns, at_minus_one, enough = recurrence
        last_step = basis.shape[0] - 1
        assert steps < last_step < min(*columns.shape, len(at_minus_one), len(enough)) <= LONGEST_BASIS + 1
        counts = c_long(steps), c_long(last_step)
        numbers = columns.ctypes, c_long(columns.shape[1]), at_minus_one.ctypes, enough.ctypes
        return self._iterate(
            "arnoldi", self._c_sandwich(operator, adjoint), basis, *counts, *numbers, done_before=steps
        )

    def combine(self, basis: Tensor, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        self._check_basis(basis)
        self._check(offset)
        rows, count = len(weights), basis.shape[0]
        weights = np.ascontiguousarray(weights, dtype=np.float64).reshape(rows, count)
        out = basis.new_empty((rows, *self._spinor_shape))
        self._call("combine", out, c_long(rows), offset, basis, c_long(count), weights.ctypes)
        return out

    def _add_gradient(self, operator: Sandwich, left: Tensor, right: Tensor, is_first: bool) -> None:
        assert operator.middle is not None
        sandwich = self._c_sandwich(operator, False, left, right)
        self._call("add_gradient", sandwich, self._sums, c_long(is_first), left, right, self._spare)

    def _summed_gradient(self, factor: float) -> Tensor:
        gradient = torch.empty((3, *self.model.lattice_shape), dtype=torch.float32)
        self._call("store_gradient", gradient, self._sums, c_double(factor * self._field_factor.value))
        return gradient[self.model.spin_axes]

    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        self._add_gradient(operator, left, right, is_first=True)
        return self._summed_gradient(1)

    def _trace(self, operator: Sandwich, tables: TraceTables, sums: Tensor | None, weight: float) -> np.ndarray:
        """Re Tr E, and with `sums` its slope in m² and that of Σ log|S̄|. csrc/trace.h has the details."""
        result = np.zeros(3)
        sandwich = self._c_sandwich(operator, False, tables.self_energy)
        self._call("trace", sandwich, *tables, self._spare, sums, c_double(weight), result.ctypes)
        return result

    def trace(self, operator: Sandwich, tables: TraceTables) -> float:
        return float(self._trace(operator, tables, None, 0)[0])

    def filtered_slopes(
        self, operator: Sandwich, terms: Iterable[ForceTerm], tables: TraceTables, filtered_flavors: int
    ) -> Slopes:
        # All that is summed is multiplied by −2 at the end, so the trace enters with half of its weight.
        _, trace_slope, log_modulus_slope = self._trace(operator, tables, self._sums, filtered_flavors / 2)
        gap_slope = -filtered_flavors * trace_slope - 2 * self.model.n_flavors * log_modulus_slope
        for term in terms:
            self._add_gradient(operator, term.z, term.x, is_first=False)
            gap_slope += self.gap_slope(operator, term, flavors=0)
        return Slopes(self._summed_gradient(-2), float(gap_slope))

    def noise(self, generator: torch.Generator) -> Tensor:
        noise = torch.randn(self._spinor_shape, generator=generator, dtype=torch.complex64)
        noise[-1] *= self._in_use
        return noise

    def squared_norm(self, spinor: Tensor) -> float:
        self._check(spinor)
        self._call("squared_norm", spinor, ctypes.byref(result := c_double()))
        return result.value

    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: float) -> None:
        self._call("scale_by_mean", self._c_sandwich(operator, False, kx, self_energy), kx, self_energy, c_double(gap))

    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float:
        sandwich, result = self._c_sandwich(operator, False, *term), c_double()
        self._call("gap_slope", sandwich, *term, c_double(flavors), ctypes.byref(result))
        return result.value

    def _transform(self, direction: str, out: Tensor, values: Tensor, scale: Tensor) -> Tensor:
        scale = scale.view(self._mode_shape[1:]).double()
        self._call(direction, out, values.contiguous(), scale, c_long(self.model.n_components), self._spare)
        return out

    def to_modes(self, field: Tensor, scale: Tensor) -> Tensor:
        out = torch.empty(self._mode_shape, dtype=torch.float64)
        return self._transform("to_modes", out, field.view(self.model.field_shape).float(), scale)

    def from_modes(self, modes: Tensor, scale: Tensor) -> Tensor:
        out = torch.empty(self.model.field_shape, dtype=torch.float32)
        return self._transform("from_modes", out, modes.view(self._mode_shape).double(), scale)
