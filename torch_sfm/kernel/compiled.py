"""The Python side of the C kernel in csrc/. It owns all memory, and converts to and from the C's layouts.

docs/kernel.md describes those layouts, and binding.py declares the C's structures and functions.
"""

import ctypes
import functools
import importlib.util
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from operator import is_
from time import perf_counter
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.kernel import binding
from torch_sfm.kernel.binding import CForceTables, CLattice, CPlan, CPolynomial, CSandwich, CStage, CTraceResult
from torch_sfm.kernel.fft_plan import Plan, make_plan, make_plan_from_waves
from torch_sfm.kernel.interface import (
    LONGEST_BASIS,
    ForceTerm,
    ModeTables,
    PolynomialTerm,
    Recurrence,
    Sandwich,
    Slopes,
    TraceTables,
)
from torch_sfm.kernel.team import Team
from torch_sfm.kernel.twin import Kernel
from torch_sfm.memory import copy_of, new_array, with_large_pages
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.kernel_vertex import KernelVertex
from torch_sfm.solvers.polynomial import TERMS, Polynomials
from torch_sfm.solvers.vectors import not_converged

# Below this many sites, each of torch's operations is over within a time slice of the system. Threads then gain
# little on an idle machine, and lose much on a busy one.
_SITES_FOR_TORCH_THREADS = 500_000

Described = TypeVar("Described")

_SPINS = 2
_COMPONENTS = 3  # The C always has φx, φy and φz. Those that a model lacks are zero.
_PARTS = 2  # A complex number has a real and an imaginary part.
_SPARE_WORK_ARRAYS = 2  # A gradient and a whole force need the most.
_KEYS = 2**62  # for the random numbers; among so many, no two draws of any run get the same one
_LARGEST_C_LONG = 2**31 - 1  # A C long holds this on every platform, and ctypes would wrap a larger number around.


@functools.cache
def library_or_reason() -> ctypes.CDLL | str:
    """Return the C library, or the reason to give a user if there is none that this machine can use."""
    spec = importlib.util.find_spec("torch_sfm.kernel._kernel")
    if spec is None:
        return "the compiled kernel was not built; install a C compiler, then install torch-sfm again"
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"the compiled kernel cannot be loaded, as {error}; provide that library, or install torch-sfm again"
    if not binding.is_current(library):
        return "the compiled kernel was built from another version of its C; install torch-sfm again"
    return library


def supported_variants() -> tuple[str, ...]:
    """Return the compiled variants that this processor runs, slowest first. There are none without the library."""
    library = library_or_reason()
    return () if isinstance(library, str) else binding.runnable_variants(library)


def _c_argument(argument: object) -> object:
    """Return the address of a tensor or an array. ctypes converts any other argument by itself."""
    if isinstance(argument, np.ndarray):
        # This is much faster than `argument.ctypes`. It refuses an array that is empty, read-only or not contiguous.
        return ctypes.byref(ctypes.c_char.from_buffer(argument.data))
    return argument.data_ptr() if isinstance(argument, Tensor) else argument


def _zeros(count: int) -> Tensor:
    return with_large_pages(torch.empty(count, dtype=torch.float32)).zero_()


def _momenta_in_memory(space: Plan, lanes: int) -> Tensor:
    """Return the flat index of each momentum of a spinor, with the shape (k blocks, lanes). An unused lane has −1."""
    momenta = np.pad(space.waves, (0, -len(space.waves) % lanes), constant_values=-1)
    # load_interleaved in simd.h fills each group of four lanes with one pair of numbers from the first half of
    # the memory that it reads, and one pair from the second half. So all first pairs are stored before the second ones.
    by_lane = momenta.reshape(-1, lanes // 4, 2, 2)  # [k block][group][half][number in the pair]
    return torch.from_numpy(by_lane.transpose(0, 2, 1, 3).reshape(-1, lanes))


def _take(values: Tensor, indices: Tensor) -> Tensor:
    """Return values.flatten()[indices], for complex64. torch is much faster if it sees each number as one double."""
    as_doubles = values.resolve_conj().contiguous().view(-1).view(torch.float64)
    return as_doubles.index_select(0, indices).view(torch.complex64)


class CompiledKernel(Kernel):
    """The kernel that runs in C, in single precision on a CPU.

    Spinors have the shape (k blocks, 2, N, lanes), and tables have (k blocks, table_rows, N, lanes).

    Args:
        model: It gives the lattice and the coupling.
        variant: The instruction set to use, which must be among `supported_variants()`.
        restart: The most steps in one cycle of GMRES.
        max_iterations: The most applications of the operator in one solve.
    """

    def __init__(self, model: SpinFermionModel, variant: str, restart: int, max_iterations: int) -> None:
        super().__init__(model, restart, max_iterations)
        self.name = variant
        library = library_or_reason()
        require(
            variant in supported_variants(),
            f"this object was made with the kernel {variant}, which cannot run here: resume from a checkpoint instead",
        )
        assert not isinstance(library, str)
        self._functions = binding.functions_of(library, variant)
        self._lanes: int = self._functions["lanes"]()
        self._max_threads = torch.get_num_threads()
        self._team: Team | None = None
        self._descriptions: dict[str, tuple[tuple[Any, ...], Any]] = {}

        self._volume = model.lattice.volume
        self._time_plan = make_plan(model.n_slices)
        self._space_plan = make_plan_from_waves(*model.lattice.sizes)
        self._memory: list[Tensor] = []  # The C holds bare pointers to these, so they must live as long as the kernel.
        self._allocate()

        self.spinor_shape = (self._lattice.k_blocks, _SPINS, model.n_slices, self._lanes)
        self._table_shape = (self._lattice.k_blocks, self.table_rows, model.n_slices, self._lanes)
        self._mode_shape = (*model.field_shape[:-1], model.lattice.Ly // 2 + 1, _PARTS)
        self._make_layout()
        self._field_factor = self.coupling / self._gain_of_transforms()

    def _gain_of_transforms(self) -> float:
        """Return the factor by which a spinor grows on its way to the sites and back. The stored field undoes it.

        The C's transforms are not normalised, so this is nearly the volume. Their rounded sines and cosines change it
        by up to 1e-7, which would show in the energy of a large lattice. So it is measured, with the vertex σz.
        """
        along_z = torch.zeros((_COMPONENTS, *self.model.lattice_shape), dtype=torch.float32)
        along_z[-1] = 1
        self._call("set_field", along_z, 1.0)
        one = self.table(torch.ones(()))
        spinor = self.noise(torch.Generator().manual_seed(0))  # fixed, so that a resumed run finds the same gain
        before = self.squared_norm(spinor)
        self.apply(Sandwich(one, None, one), spinor, out=spinor)
        return math.sqrt(self.squared_norm(spinor) / before)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is made anew, since the C's pointers mean nothing elsewhere. Each use sets the field again."""
        self._descriptions.clear()  # multiprocessing is about to move the described tensors to shared memory
        return type(self), (self.model, self.name, self.restart, self.max_iterations)

    # Memory

    def _keep(self, array: Tensor | np.ndarray) -> int:
        """Keep an array alive for the C, and return its address."""
        self._memory.append(torch.as_tensor(array))
        return self._memory[-1].data_ptr()

    def _c_plan(self, plan: Plan) -> ctypes.Structure:
        stages = [
            CStage(stage.radix, stage.span, stage.inner, self._keep(stage.twiddles()), self._keep(stage.roots()))
            for stage in plan.stages
        ]
        return CPlan(size=len(plan.sites), n_stages=len(stages), stages=(CStage * len(stages))(*stages))

    def _allocate(self) -> None:
        """Make all the arrays that the C works in, and the structure that describes them to it."""
        lanes = self._lanes
        sites = self.model.lattice.n_sites
        tau_blocks = math.ceil(self.model.n_slices / lanes)
        k_blocks = math.ceil(sites / lanes)
        plane_stride = k_blocks * lanes + 1  # It is odd, so that the planes fall on different sets of the cache.
        work_floats = tau_blocks * _SPINS * plane_stride * _PARTS * lanes
        field_floats = tau_blocks * sites * _COMPONENTS * lanes
        scratch_line_floats = tau_blocks * lanes * _PARTS * lanes
        scratch_floats = self._max_threads * binding.SCRATCH_LINES_PER_THREAD * scratch_line_floats
        # A solver takes the overlaps with its whole basis at once, and each has a partial sum for every line.
        most_sums = max(self.restart, LONGEST_BASIS) + 1
        self._spare = _zeros(_SPARE_WORK_ARRAYS * work_floats)
        self._sums = _zeros(field_floats)  # A gradient is added up here.
        self._lattice = CLattice(
            time=self._c_plan(self._time_plan),
            space=self._c_plan(self._space_plan),
            tau_blocks=tau_blocks,
            k_blocks=k_blocks,
            plane_stride=plane_stride,
            threads=1,
            size_y=self.model.lattice.Ly,
            table_rows=self.table_rows,
            slice_at_place=self._keep(self._time_plan.sites),
            place_of_site=self._keep(self._space_plan.sites.argsort()),
            place_of_frequency=self._keep(self._time_plan.waves.argsort()),
            place_of_momentum=self._keep(self._space_plan.waves.argsort()),
            field=self._keep(_zeros(field_floats)),
            work=self._keep(_zeros(work_floats)),
            scratch_lines=self._keep(torch.zeros(scratch_floats, dtype=torch.float32)),
            partial_sums=self._keep(torch.zeros(most_sums * _SPINS * k_blocks, dtype=torch.float64)),
        )

    # Calling the C

    @contextmanager
    def sharing_the_machine(self) -> Iterator[None]:
        threads = torch.get_num_threads()
        self._team = Team(min(threads, self._max_threads))
        if self._volume < _SITES_FOR_TORCH_THREADS:
            # The rounding of torch's sums depends on its threads, so their number must not follow the load.
            torch.set_num_threads(1)
        try:
            yield
        finally:
            self._team = None
            torch.set_num_threads(threads)

    def _call(self, function: str, *arguments: object) -> Any:
        """Call a C function, and return its result.

        Args:
            function: Its name in `binding.SIGNATURES`.
            arguments: Those that follow the lattice. Tensors and NumPy arrays are passed by their address.
        """
        self._lattice.threads = self._team.size if self._team else min(torch.get_num_threads(), self._max_threads)
        return self._functions[function](self._lattice, *map(_c_argument, arguments))

    def _call_solver(self, function: str, *arguments: object, done_before: int = 0) -> int:
        """Call a C function that returns a count of applications of E, and tell the team how fast they went.

        Args:
            function: As for `_call`.
            arguments: As for `_call`.
            done_before: How many of the applications in that count were made by earlier calls.
        """
        start = perf_counter()
        count = self._call(function, *arguments)
        if self._team is not None:
            self._team.record(count - done_before, perf_counter() - start)
        return count

    def _described(self, kind: str, describe: Callable[..., Described], *objects: Any) -> Described:
        """Return describe(*objects), or the last result of this kind if the objects are the same ones.

        The objects are kept alive, so the description may point into them.
        """
        latest = self._descriptions.get(kind)
        if latest is None or not all(map(is_, objects, latest[0])):
            latest = self._descriptions[kind] = objects, describe(*objects)
        return cast(Described, latest[1])

    def _c_sandwich(self, operator: Sandwich, adjoint: bool = False) -> ctypes.Structure:
        """Describe an operator to the C. V is Hermitian, so the adjoint has the conjugate tables in reverse order."""
        return self._described("adjoint" if adjoint else "operator", self._describe_sandwich, operator, adjoint)

    def _describe_sandwich(self, operator: Sandwich, adjoint: bool) -> ctypes.Structure:
        self._check(*operator)
        return CSandwich(
            after=_c_argument(operator.before if adjoint else operator.after),
            middle=_c_argument(operator.middle),
            before=_c_argument(operator.after if adjoint else operator.before),
            diagonal=_c_argument(operator.diagonal),
            imaginary_sign=binding.CONJUGATED if adjoint else binding.AS_GIVEN,
        )

    def _check(self, *tensors: Tensor | None) -> None:
        """Refuse all but spinors and tables. The C would not notice a stride, a lazy conjugate or a wrong size."""
        shapes = (self.spinor_shape, self._table_shape)
        for tensor in tensors:
            if tensor is None:
                continue
            is_plain = tensor.dtype == torch.complex64 and tensor.is_contiguous() and not tensor.is_conj()
            if not is_plain or tensor.shape not in shapes:
                raise ValueError("the kernel takes only what its pack() and table() give")

    def _check_basis(self, basis: Tensor) -> None:
        if basis.shape[1:] != self.spinor_shape or basis.dtype != torch.complex64 or not basis.is_contiguous():
            raise ValueError("the kernel takes only a stretch of what its basis() gives")

    # Layouts

    def _make_layout(self) -> None:
        """Work out which number of a spinor lies at each place, and the reverse."""
        momenta = _momenta_in_memory(self._space_plan, self._lanes)
        self._unused_lanes = momenta[-1] < 0
        dtype = torch.int32 if math.prod(self.spinor_shape) < 2**31 else torch.int64  # the smaller saves memory
        spins = torch.arange(_SPINS)[:, None, None] * self._volume
        frequencies = torch.from_numpy(self._time_plan.waves)[:, None] * self.model.lattice.n_sites
        momenta = momenta[:, None, None].to(dtype)
        indices = (spins + frequencies).to(dtype) + momenta.clamp(min=0)
        is_used = (momenta >= 0).expand_as(indices)
        self._index_at_place = indices.flatten()
        self._place_of_index = torch.empty(_SPINS * self._volume, dtype=dtype)
        self._place_of_index[indices[is_used]] = torch.arange(indices.numel(), dtype=dtype).view_as(indices)[is_used]

    def _pad(self, array: Tensor, padding: complex) -> Tensor:
        """Fill the unused lanes of a spinor or a table. Those of a spinor must be zero, since sums run over them."""
        if self.model.lattice.n_sites % self._lanes:
            array[-1].masked_fill_(self._unused_lanes, padding)
        return array

    def table(self, values: Tensor, padding: complex = 0) -> Tensor:
        rows = values.to(torch.complex64).expand(self.table_rows, *self.model.lattice_shape)
        for_both_spins = self.pack(rows.expand(_SPINS, -1, -1, -1))
        return self._pad(for_both_spins[:, : self.table_rows].contiguous(), padding)

    def site_table(self, values: Tensor) -> Tensor:
        by_slice = values.to(torch.complex64).flatten(1)
        ordered = torch.view_as_real(by_slice[self._time_plan.sites][:, self._space_plan.sites])
        unused_lanes = ordered.new_zeros(-len(ordered) % self._lanes, *ordered.shape[1:])
        blocks = torch.cat([ordered, unused_lanes]).unflatten(0, (-1, self._lanes))
        return blocks.permute(0, 2, 3, 1).contiguous()  # [τ block][site][re, im][lane]

    def pack(self, spinor: Tensor) -> Tensor:
        if spinor.numel() != _SPINS * self._volume:
            raise ValueError(f"a spinor has the shape {(_SPINS, *self.model.lattice_shape)}, not {tuple(spinor.shape)}")
        return self._pad(_take(spinor.to(torch.complex64), self._index_at_place).view(self.spinor_shape), 0)

    def unpack(self, spinor: Tensor) -> Tensor:
        spinor = spinor.resolve_conj().contiguous()
        self._check(spinor)
        return _take(spinor, self._place_of_index).view(_SPINS, *self.model.lattice_shape)

    # Spinors and solvers

    def _fill_normal(self, out: Tensor, width: float, generator: torch.Generator) -> Tensor:
        """Fill a new real array with normal numbers of this standard deviation, and return it."""
        key = int(torch.randint(_KEYS, (), generator=generator))
        self._call("normal", out, out.dtype == torch.float64, out.numel(), key, width)
        return out

    def normal(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return self._fill_normal(new_array(shape, torch.float64), 1.0, generator)

    def noise(self, generator: torch.Generator) -> Tensor:
        parts = self._fill_normal(new_array((*self.spinor_shape, _PARTS), torch.float32), _PARTS**-0.5, generator)
        return self._pad(torch.view_as_complex(parts), 0)

    def squared_norm(self, spinor: Tensor) -> float:
        self._check(spinor)
        result = ctypes.c_double()
        self._call("squared_norm", spinor, result)
        return result.value

    def set_field(self, phi: Tensor) -> None:
        rounded = phi if phi.dtype == torch.float32 else copy_of(phi, torch.float32)
        field = self.model.spin_vector(rounded.view(self.model.field_shape)).contiguous()
        self._call("set_field", field, self._field_factor)

    def apply(self, operator: Sandwich, spinor: Tensor, out: Tensor, adjoint: bool = False) -> Tensor:
        self._check(out, spinor)
        self._call("apply", self._c_sandwich(operator, adjoint), out, spinor)
        return out

    def solve(self, deviation: Sandwich, source: Tensor, tolerance: float, adjoint: bool = False) -> tuple[Tensor, int]:
        self._check(source)
        sandwich = self._c_sandwich(deviation, adjoint)
        solution = torch.empty_like(source)
        basis = self.basis(self.restart + 1)
        max_iterations = min(self.max_iterations, _LARGEST_C_LONG)
        residual = ctypes.c_double()
        iterations = self._call_solver(
            "solve", sandwich, solution, source, basis, self.restart, max_iterations, tolerance, residual
        )
        if not residual.value <= tolerance:  # Written this way, the test also catches a NaN.
            raise not_converged("GMRES", iterations, residual.value, tolerance)
        return solution, iterations

    def arnoldi(self, operator: Sandwich, basis: Tensor, steps: int, recurrence: Recurrence, adjoint: bool) -> int:
        self._check_basis(basis)
        columns, at_minus_one, enough = recurrence
        last_step = basis.shape[0] - 1
        # The C checks no bounds, and its partial sums have room for LONGEST_BASIS steps.
        room = min(*columns.shape, len(at_minus_one), len(enough))
        assert steps < last_step < room <= LONGEST_BASIS + 1
        sandwich = self._c_sandwich(operator, adjoint)
        stride = columns.shape[1]
        return self._call_solver(
            "arnoldi", sandwich, basis, steps, last_step, columns, stride, at_minus_one, enough, done_before=steps
        )

    def combine(self, basis: Tensor, weights: np.ndarray, offset: Tensor | None = None) -> Tensor:
        self._check_basis(basis)
        self._check(offset)
        rows = len(weights)
        count = basis.shape[0]
        weights = np.ascontiguousarray(weights, dtype=np.float64).reshape(rows, count)
        shape = (rows, *self.spinor_shape)
        # Only an adaptive force asks for several rows. If their memory were recycled, it would mostly lie idle.
        out = new_array(shape, basis.dtype) if rows == 1 else basis.new_empty(shape)
        self._call("combine", out, rows, offset, basis, count, weights)
        return out

    # The mean field, the trace and gradients

    def scale_by_mean(self, operator: Sandwich, kx: Tensor, self_energy: Tensor, gap: Tensor) -> None:
        self._check(kx, self_energy)
        self._call("scale_by_mean", self._c_sandwich(operator), kx, self_energy, float(gap))

    def gap_slope(self, operator: Sandwich, term: ForceTerm, flavors: int) -> float:
        self._check(*term)
        result = ctypes.c_double()
        self._call("gap_slope", self._c_sandwich(operator), term.x, term.t_x, term.z, term.t_dagger_z, flavors, result)
        return result.value

    def _add_gradient(self, operator: Sandwich, left: Tensor, right: Tensor, is_first: bool) -> None:
        """Add the gradient of Re left† · operator · right to `_sums`, or overwrite them if it is the first."""
        self._check(left, right)
        self._call("add_gradient", self._c_sandwich(operator), self._sums, is_first, left, right, self._spare)

    def _summed_gradient(self, factor: float) -> Tensor:
        """Return factor · `_sums` in the shape of φ. The sums are slopes in the C's field, hence its own factor."""
        gradient = torch.empty((_COMPONENTS, *self.model.lattice_shape), dtype=torch.float32)
        self._call("store_gradient", gradient, self._sums, factor * self._field_factor)
        return gradient[self.model.spin_axes]

    def gradient(self, operator: Sandwich, left: Tensor, right: Tensor) -> Tensor:
        self._add_gradient(operator, left, right, is_first=True)
        return self._summed_gradient(1)

    def _call_trace(
        self, operator: Sandwich, tables: TraceTables, sums: Tensor | None, weight: float
    ) -> ctypes.Structure:
        """Compute Re Tr E, and its derivatives if there are `sums`.

        Args:
            operator: E.
            tables: The parts of Tr E that do not depend on the field.
            sums: It is overwritten with weight · ∂/∂field of Re Tr E. With None, the result's slopes stay zero.
            weight: The factor of that gradient. The result's slopes do not have it.
        """
        self._check(tables.self_energy)
        sandwich = self._c_sandwich(operator)
        result = CTraceResult()
        self._call("trace", sandwich, tables.self_energy, tables.gy_sites, self._spare, sums, weight, result)
        return result

    def trace(self, operator: Sandwich, tables: TraceTables) -> float:
        return float(self._call_trace(operator, tables, sums=None, weight=0).trace)

    def filtered_slopes(
        self,
        operator: Sandwich,
        terms: Iterable[ForceTerm] | PolynomialTerm,
        tables: TraceTables,
        filtered_flavors: int,
    ) -> Slopes:
        # All that is summed is multiplied by −2 at the end, so the trace enters with half of its weight.
        result = self._call_trace(operator, tables, sums=self._sums, weight=filtered_flavors / 2)
        gap_slope = -filtered_flavors * result.trace_slope - 2 * self.model.n_flavors * result.log_modulus_slope
        if isinstance(terms, PolynomialTerm):
            polynomial = self._c_polynomial(terms)
            gap_slope += self._call("add_polynomial", self._c_sandwich(operator), polynomial, self._sums)
        else:
            for term in terms:
                self._add_gradient(operator, term.z, term.x, is_first=False)
                gap_slope += self.gap_slope(operator, term, flavors=0)
        return Slopes(field=self._summed_gradient(-2), gap=gap_slope)

    # A whole force, and a move

    def _c_polynomial(self, term: PolynomialTerm) -> ctypes.Structure:
        """Describe polynomials to the C, with memory for their spinors. That is the basis, which is idle in a force."""
        self._check(term.source)
        described, _, n_spinors = self._described("polynomials", self._describe_polynomials, term.polynomials)
        described.source = term.source.data_ptr()
        described.memory = self.basis(n_spinors).data_ptr()
        return described

    def _describe_polynomials(self, polynomials: Polynomials) -> tuple[ctypes.Structure, np.ndarray, int]:
        """Return their structure, the array that it points to, and how many spinors of memory they need."""
        degree = polynomials.degree
        shapes = [weights.shape for weights in polynomials]
        assert degree >= TERMS and shapes == [(TERMS, degree + 1), (TERMS, degree + 1), (TERMS,)]
        weights = np.concatenate(polynomials, axis=None, dtype=np.float64)
        described = CPolynomial(degree=degree, weights=weights.ctypes.data)
        return described, weights, self._call("polynomial_spinors", degree)

    def _describe_force(self, kx: Tensor, tables: TraceTables, modes: ModeTables) -> ctypes.Structure:
        model = self.model
        self._check(kx, tables.self_energy)
        self._check_modes(self._mode_shape[1:], *modes)
        arrays = (array.data_ptr() for array in (*modes, self._couplings, kx, *tables))
        settings = model.n_components, model.spin_axes.start, model.n_flavors, not model.slices.keeps_vertex
        return CForceTables(*arrays, *settings)

    @functools.cached_property
    def _couplings(self) -> Tensor:
        """The ratio of the model's vertex to φ, at each place of a slice."""
        return KernelVertex(self.model).site_couplings().flatten()[self._space_plan.sites].float()

    def force(
        self,
        operator: Sandwich,
        kx: Tensor,
        tables: TraceTables,
        modes: ModeTables,
        term: PolynomialTerm,
        q: Tensor,
        rest: Tensor | None,
    ) -> Tensor:
        """Return ∂S/∂q of the filtered action in one call, for a model with the built-in vertex.

        It has no twin of its own: `FermionAction.mode_gradient` takes the same steps with this class's other methods.

        Args:
            operator: Its middle must be Gy. It becomes E on this field, which the kernel then holds.
            kx: The table Kx, padded with 1.
            tables: The parts of Tr E that do not depend on the field.
            modes: What ties q to the field.
            term: The pseudofermion, and the polynomials that stand in for the filter.
            q: The coordinates.
            rest: The gradient in φ of the boson's terms beyond the free one, if there are any.
        """
        self._check_modes(self._mode_shape, q)
        gradient = new_array(q.shape, q.dtype)
        rest = None if rest is None else rest.view(self.model.field_shape).float().contiguous()
        force_tables = self._described("force", self._describe_force, kx, tables, modes)
        described = self._c_sandwich(operator), self._c_polynomial(term), force_tables
        start = perf_counter()
        self._call("force", *described, gradient, q, rest, self._sums, self._spare)
        if self._team is not None:
            self._team.record(2 * (term.polynomials.degree + 1), perf_counter() - start)
        return gradient

    @staticmethod
    def _check_modes(shape: tuple[int, ...], *tensors: Tensor | None) -> None:
        given = [each for each in tensors if each is not None]
        if not all(each.shape == shape and each.dtype == torch.float64 and each.is_contiguous() for each in given):
            raise ValueError("the kernel takes coordinates only as the metric gives them")

    def move(
        self, q: Tensor, p: Tensor, gradient: Tensor, matrix: np.ndarray, overwrite_p: bool
    ) -> tuple[Tensor, Tensor]:
        q, p, gradient = q.contiguous(), p.contiguous(), gradient.contiguous()
        self._check_modes(self._mode_shape, q, p, gradient)
        new_q = new_array(q.shape, q.dtype)
        new_p = p if overwrite_p else new_array(p.shape, p.dtype)
        self._call("move", new_q, new_p, q, p, gradient, q.numel(), np.ascontiguousarray(matrix, float).reshape(2, 3))
        return new_q, new_p

    def squared_length(self, modes: Tensor, origin: Tensor | None = None, weights: Tensor | None = None) -> float:
        modes = modes.contiguous()
        origin, weights = (None if each is None else each.contiguous() for each in (origin, weights))
        self._check_modes(self._mode_shape, modes, origin)
        self._check_modes(self._mode_shape[1:], weights)
        components, *shape = self._mode_shape
        return float(self._call("squared_length", modes, origin, weights, math.prod(shape), components))

    def oppose(self, first: Tensor, second: Tensor, old: Tensor, medians: Tensor) -> Tensor:
        first, second, old = first.contiguous(), second.contiguous(), old.contiguous()
        self._check_modes(self._mode_shape, first, second, old)
        self._check_modes(self._mode_shape[1:-1], medians)
        self._call("oppose", first, second, old, medians, self.model.n_components)
        return first

    # The boson's transforms

    def _transform(self, function: str, out: Tensor, values: Tensor, scale: Tensor) -> Tensor:
        scale = scale.view(self._mode_shape[1:]).double()
        self._call(function, out, values.contiguous(), scale, self.model.n_components)
        return out

    def to_modes(self, field: Tensor, scale: Tensor) -> Tensor:
        out = new_array(self._mode_shape, torch.float64)
        return self._transform("to_modes", out, field.view(self.model.field_shape).float(), scale)

    def from_modes(self, modes: Tensor, scale: Tensor) -> Tensor:
        out = new_array(self.model.field_shape, torch.float32)
        return self._transform("from_modes", out, modes.view(self._mode_shape).double(), scale)

    def make_real(self, modes: Tensor) -> Tensor:
        self._check_modes(self._mode_shape, modes)
        self._call("make_real", modes, self.model.n_components)
        return modes
