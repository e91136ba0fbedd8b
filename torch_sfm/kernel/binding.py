"""What ctypes must know about the C library in csrc/: its structures, and the types of its functions.

ctypes cannot read C headers, so all of this repeats them. tests/kernel/test_binding.py checks that the two agree.
"""

import ctypes
from collections.abc import Callable, Mapping
from ctypes import POINTER, c_bool, c_double, c_float, c_long, c_uint64, c_void_p
from typing import Any, NamedTuple

# The instruction sets that the library is compiled for, slowest first. csrc/generic.c has the same order.
VARIANTS = ("generic", "avx2", "avx512")

# csrc/kernel.h has the same number.
INTERFACE_VERSION = 8

# csrc/core/lattice.h has the same numbers.
SCRATCH_LINES_PER_THREAD = 3
AS_GIVEN = 1.0
CONJUGATED = -1.0

# The address of an array's first element, or None for NULL.
Array = c_void_p


def _structure(c_name: str, /, **fields: type) -> type[ctypes.Structure]:
    """Return the type that stands for a structure of the C, whose fields have these names and this order."""
    # The empty __slots__ make a misspelt field an error. Without them, ctypes would leave the real field zero.
    return type(c_name, (ctypes.Structure,), {"__slots__": (), "_fields_": tuple(fields.items())})


# The C describes the fields of these structures, in the headers that say so.
CStage = _structure("fft_stage", radix=c_long, span=c_long, inner=c_long, twiddles=Array, roots=Array)
CPlan = _structure("fft_plan", size=c_long, n_stages=c_long, stages=POINTER(CStage))
CLattice = _structure(
    "lattice",
    time=CPlan,
    space=CPlan,
    tau_blocks=c_long,
    k_blocks=c_long,
    plane_stride=c_long,
    threads=c_long,
    size_y=c_long,
    table_rows=c_long,
    slice_at_place=Array,
    place_of_site=Array,
    place_of_frequency=Array,
    place_of_momentum=Array,
    field=Array,
    work=Array,
    scratch_lines=Array,
    partial_sums=Array,
)
CSandwich = _structure("sandwich", after=Array, middle=Array, before=Array, diagonal=Array, imaginary_sign=c_float)
CTraceResult = _structure("trace_result", trace=c_double, trace_slope=c_double, log_modulus_slope=c_double)
CPolynomial = _structure("polynomial", degree=c_long, weights=Array, source=Array, memory=Array)
CForceTables = _structure(
    "force_tables",
    field_scale=Array,
    gradient_scale=Array,
    stiffness=Array,
    couplings=Array,
    kx=Array,
    self_energy=Array,
    gy_sites=Array,
    components=c_long,
    first_axis=c_long,
    flavors=c_long,
    is_exponential=c_bool,
)


class Signature(NamedTuple):
    """The types of a C function. For a pointer to a structure or a double, ctypes takes the object itself."""

    result: type | None  # None stands for void.
    arguments: dict[str, type]  # They have the C's names and order.


def _on_lattice(result: type | None = None, /, **arguments: type) -> Signature:
    """Return the signature of a function that takes the lattice first, and then these arguments."""
    return Signature(result, {"lat": POINTER(CLattice), **arguments})


_Operator = POINTER(CSandwich)
_DoubleOut = POINTER(c_double)

# Every variant has each of these functions, under the name sfm_<variant>_<name>.
SIGNATURES = {
    "lanes": Signature(c_long, {}),
    "set_field": _on_lattice(phi=Array, factor=c_double),
    "apply": _on_lattice(op=_Operator, out=Array, spinor=Array),
    "solve": _on_lattice(
        c_long,
        op=_Operator,
        x=Array,
        source=Array,
        basis=Array,
        restart=c_long,
        max_iterations=c_long,
        tolerance=c_double,
        relative_residual=_DoubleOut,
    ),
    "arnoldi": _on_lattice(
        c_long,
        op=_Operator,
        basis=Array,
        steps=c_long,
        last_step=c_long,
        columns=Array,
        stride=c_long,
        at_minus_one=Array,
        enough=Array,
    ),
    "combine": _on_lattice(out=Array, rows=c_long, offset=Array, basis=Array, count=c_long, weights=Array),
    "squared_norm": _on_lattice(spinor=Array, result=_DoubleOut),
    "add_gradient": _on_lattice(op=_Operator, sums=Array, is_first=c_bool, left=Array, right=Array, spare=Array),
    "store_gradient": _on_lattice(out=Array, sums=Array, factor=c_double),
    "scale_by_mean": _on_lattice(op=_Operator, kx=Array, self_energy=Array, gap=c_double),
    "gap_slope": _on_lattice(
        op=_Operator, x=Array, s_x=Array, z=Array, s_dagger_z=Array, flavors=c_double, result=_DoubleOut
    ),
    "trace": _on_lattice(
        op=_Operator,
        self_energy=Array,
        gy_sites=Array,
        spare=Array,
        sums=Array,
        weight=c_double,
        result=POINTER(CTraceResult),
    ),
    "polynomial_spinors": _on_lattice(c_long, degree=c_long),
    "add_polynomial": _on_lattice(c_double, op=_Operator, p=POINTER(CPolynomial), sums=Array),
    "force": _on_lattice(
        op=_Operator,
        p=POINTER(CPolynomial),
        tables=POINTER(CForceTables),
        gradient=Array,
        q=Array,
        rest=Array,
        sums=Array,
        spare=Array,
    ),
    "move": _on_lattice(new_q=Array, new_p=Array, q=Array, p=Array, gradient=Array, size=c_long, matrix=Array),
    "normal": _on_lattice(out=Array, is_double=c_bool, count=c_long, key=c_uint64, width=c_double),
    "squared_length": _on_lattice(c_double, modes=Array, origin=Array, weights=Array, size=c_long, components=c_long),
    "oppose": _on_lattice(first=Array, second=Array, old=Array, medians=Array, components=c_long),
    "to_modes": _on_lattice(modes=Array, field=Array, scale=Array, components=c_long),
    "make_real": _on_lattice(modes=Array, components=c_long),
    "from_modes": _on_lattice(field=Array, modes=Array, scale=Array, components=c_long),
}


def is_current(library: ctypes.CDLL) -> bool:
    """Return whether a library was built from the C that this file describes. The oldest ones have no version."""
    symbol = "sfm_interface_version"
    return hasattr(library, symbol) and library[symbol]() == INTERFACE_VERSION


def runnable_variants(library: ctypes.CDLL) -> tuple[str, ...]:
    """Return the variants that this processor can run, slowest first."""
    return VARIANTS[: library.sfm_processor_level() + 1]


def functions_of(library: ctypes.CDLL, variant: str) -> Mapping[str, Callable[..., Any]]:
    """Return one variant's functions, with their types declared, under the names that they have in SIGNATURES."""
    functions = {name: library[f"sfm_{variant}_{name}"] for name in SIGNATURES}
    for name, signature in SIGNATURES.items():
        functions[name].restype = signature.result
        functions[name].argtypes = tuple(signature.arguments.values())
    return functions
