"""binding.py repeats the C's structures, functions and constants. These tests check that the two agree."""

import ctypes
import re

import pytest

from tests.kernel.sources import HEADERS, compiler_errors, needs_compiler
from torch_sfm.kernel import binding

STRUCTURES = {
    each: each.__name__ for each in vars(binding).values() if isinstance(each, type) and hasattr(each, "_fields_")
}
NUMBERS = {ctypes.c_bool: "bool", ctypes.c_long: "long", ctypes.c_float: "float", ctypes.c_double: "double"}
NUMBERS[ctypes.c_uint64] = "uint64_t"
C_NAMES = {None: "void", **NUMBERS, **STRUCTURES}


def errors_of_claims(claims):
    """Have the compiler check C expressions that must be true, and return its objections."""
    checks = [f'_Static_assert({claim}, "{claim}");' for claim in claims]
    return compiler_errors("\n".join(["#include <stddef.h>", '#include "kernel.h"', *checks]))


def layout_claims(structure, c_name):
    yield f"sizeof({c_name}) == {ctypes.sizeof(structure)}"
    for name, field_type in structure._fields_:
        field = getattr(structure, name)
        member = f"(({c_name} *)0)->{name}"
        yield f"offsetof({c_name}, {name}) == {field.offset}"
        yield f"sizeof({member}) == {field.size}"
        if field_type in C_NAMES:
            yield f"__builtin_types_compatible_p(__typeof__({member}), {C_NAMES[field_type]})"


def exported_functions():
    """Return the C's result type and list of parameters for each exported function, as text."""
    code = "".join(header.read_text() for header in HEADERS)
    definitions = re.findall(r"^(\w+) EXPORT\((\w+)\)\((.*?)\)", code, flags=re.MULTILINE | re.DOTALL)
    return {name: (result, parameters) for result, name, parameters in definitions}


def parameter_pattern(name, argument_type):
    """Return a regular expression for the C parameters that ctypes may pass this type to."""
    if argument_type is binding.Array:
        return rf"(const )?(void|float|double|vec|cvec) \*{name}"
    if argument_type in NUMBERS:
        return f"{NUMBERS[argument_type]} {name}"
    pointed_to = C_NAMES[argument_type._type_]
    return rf"(const )?{pointed_to} \*{name}"


@needs_compiler
@pytest.mark.parametrize(("structure", "c_name"), STRUCTURES.items(), ids=STRUCTURES.values())
def test_a_structure_has_the_layout_of_the_c(structure, c_name):
    assert errors_of_claims(layout_claims(structure, c_name)) == ""


@needs_compiler
def test_two_swapped_fields_are_noticed():
    class Swapped(ctypes.Structure):
        _fields_ = (("n_stages", ctypes.c_long), ("size", ctypes.c_long), ("stages", ctypes.c_void_p))

    assert "offsetof(fft_plan, n_stages) == 0" in errors_of_claims(layout_claims(Swapped, "fft_plan"))


@needs_compiler
def test_the_constants_are_those_of_the_c():
    names = ("INTERFACE_VERSION", "SCRATCH_LINES_PER_THREAD", "AS_GIVEN", "CONJUGATED")
    assert errors_of_claims(f"{name} == {getattr(binding, name)}" for name in names) == ""


@pytest.mark.parametrize("structure", STRUCTURES, ids=STRUCTURES.values())
def test_a_misspelt_field_is_refused(structure):
    with pytest.raises(AttributeError, match="no_such_field"):
        structure(no_such_field=1)


def test_every_exported_function_is_declared_as_the_c_defines_it():
    exported = exported_functions()
    assert exported.keys() == binding.SIGNATURES.keys()
    for name, signature in binding.SIGNATURES.items():
        result, parameters = exported[name]
        patterns = [parameter_pattern(*argument) for argument in signature.arguments.items()]
        assert result == C_NAMES[signature.result], name
        assert re.fullmatch(r",\s+".join(patterns) or "void", parameters), name
