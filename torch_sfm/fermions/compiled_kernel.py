"""The Python side of the C kernel in csrc/: it owns the memory and knows the layout."""

import ctypes
import functools
import importlib.util
import math
from ctypes import c_double, c_float, c_long, c_void_p

import numpy as np
import torch
from torch import Tensor

from torch_sfm.fermions.fft_plan import Plan, make_plan
from torch_sfm.fermions.kernel import ForceTerm, Kernel, Sandwich
from torch_sfm.model import SpinFermionModel
from torch_sfm.solvers.vectors import not_converged

VARIANTS = ("generic", "avx2", "avx512")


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
def load_library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec("torch_sfm.fermions._kernel")
    return ctypes.CDLL(spec.origin) if spec else None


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
        floats = (
            tau_blocks * sites * 3,
            tau_blocks * plane * 4,
            self._max_threads * tau_blocks * lanes * 2,
            (restart + 1) * k_blocks,  # as doubles, two for each block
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
        self._field_factor = c_double(model.coupling / self._volume)  # with the norm of the transforms
        self._places = self._layout(time, space, lanes)
        self._inverse_places = self._places.flatten().argsort()[: self._volume]
        self._in_use = (self._places[-1] < self._volume).float()  # of the last block's lanes
        self._spinor_shape = (k_blocks, 2, n_slices, lanes)
        self._mode_shape = (*model.field_shape[:3], model.L // 2 + 1, 2)
        # The Krylov basis, or the gradient's four work arrays.
        floats_needed = max((restart + 1) * 2 * math.prod(self._spinor_shape), 4 * floats[1] * lanes)
        self._spare = torch.zeros(floats_needed, dtype=torch.float32)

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

    def _call(self, function: str, *arguments: object) -> int:
        self._lattice.threads = min(torch.get_num_threads(), self._max_threads)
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
        iterations = self._call("solve", operator, solution, source, self._spare, *limits, ctypes.byref(residual))
        if not residual.value <= tolerance:
            raise not_converged("GMRES", iterations, residual.value, tolerance)
        return solution, iterations

    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        assert operator.middle is not None
        gradient = torch.empty((3, *self.model.lattice_shape), dtype=torch.float32)
        sandwich = self._c_sandwich(operator, False, left, right)
        self._call("gradient", sandwich, gradient, left, right, self._spare, self._field_factor)
        return gradient[self.model.spin_axes]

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
