"""Checks a model's arguments. Each message names the key of the recipe that is at fault."""

import copy
import math
from typing import Any, NoReturn

from torch_sfm.arguments import as_python, snake_case
from torch_sfm.errors import SettingError, require
from torch_sfm.limits import LARGEST_NUMBER, MOST_FLAVORS, MOST_SITES
from torch_sfm.model.bands import is_number, read_bands
from torch_sfm.model.coupling import COUPLINGS
from torch_sfm.model.maps import MAP_KEYS, read_disorder, read_map
from torch_sfm.model.slicing import SLICINGS
from torch_sfm.model.terms import Term, TermSum

_MOST_SLICES = 1e15  # beyond about this, double precision cannot tell whether beta / dtau is a whole number


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(map(is_number, value))


def _read_size(size: Any, key: str) -> int:
    require(
        isinstance(size, int) and size >= 4 and size % 2 == 0,
        f"model.{key} is {size}: it must be even and at least 4, so that a wave vector of π fits the lattice",
    )
    require(size <= MOST_SITES, f"model.{key} is above {MOST_SITES:g}, which no machine's memory could hold")
    return int(size)


def _read_ordering_vector(given: Any) -> list[int]:
    require(
        _is_pair(given) and all(part in (0, 1) for part in given),
        f"model.Q is {str(given)[:60]}: write two entries in units of π, each 0 or 1. [1, 1] is an antiferromagnet, "
        "[1, 0] and [0, 1] are stripes, and [0, 0] is a ferromagnet",
    )
    return [int(part) for part in given]


def _read_twist(given: Any, n_flavors: int) -> list[float]:
    require(_is_pair(given), f"model.twist is {str(given)[:60]}: write two numbers in units of π, as in [0.5, 0.25]")
    twist = [float(part) + 0.0 for part in given]  # adding zero turns −0.0 into 0.0
    require(
        n_flavors % 2 == 0 or all(part.is_integer() for part in twist),
        f"model.twist is {twist} with model.n_flavors = {n_flavors}: an odd flavor has no partner of the opposite "
        "twist, so its determinant would be complex. Use whole numbers, such as [1, 0], or an even number of flavors",
    )
    return twist


def _read_terms(given: Any) -> TermSum:
    terms = [] if given is None else given if isinstance(given, list | tuple) else [given]
    require(
        all(isinstance(term, Term) for term in terms),
        f"model.terms is {str(given)[:60]}: give objects derived from Term, as in terms=Sextic(0.5) + Anisotropy(0.1)",
    )
    return TermSum(*copy.deepcopy(terms))


def read_components(coupling: Any, given: Any) -> int:
    """Return the number of components of φ, which is the coupling's usual one if none is `given`."""
    require(
        isinstance(coupling, str) and coupling in COUPLINGS,
        f"model.coupling is {coupling!r}: use one of {', '.join(COUPLINGS)}. The coupling's strength is model.g",
    )
    allowed = COUPLINGS[coupling].components
    choices = "1, 2 or 3" if len(allowed) > 1 else f"{allowed[0]} with model.coupling={coupling}, or leave it out"
    require(given is None or given in allowed, f"model.n_components is {given}: use {choices}")
    return allowed[0] if given is None else int(given)  # the check lets 3.0 pass


def _read_numbers(given: dict[str, Any]) -> dict[str, float]:
    """Check the real parameters, and return them as floats."""
    numbers = {}
    for name in ("beta", "r", "u", "c", "g", "dtau"):
        try:
            numbers[name] = float(given[name])
        except (TypeError, ValueError, OverflowError):
            numbers[name] = math.nan
        require(is_number(numbers[name]), f"model.{name} must be a finite number, no larger than {LARGEST_NUMBER:g}")
    for name in ("beta", "c", "dtau"):
        require(
            numbers[name] * LARGEST_NUMBER >= 1,
            f"model.{name} is {numbers[name]:g}: it must be positive, and at least {1 / LARGEST_NUMBER:g}",
        )
    require(numbers["u"] >= 0, f"model.u is {numbers['u']:g}: it must not be negative, or the weight has no norm")
    slices = numbers["beta"] / numbers["dtau"]
    require(
        1.5 < slices < _MOST_SLICES and math.isclose(slices, round(slices), rel_tol=1e-9),
        f"model.beta is {numbers['beta']:g}: it must be a whole multiple of model.dtau = {numbers['dtau']:g}, "
        "and at least twice it",
    )
    return numbers


def read_settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """Check all arguments of a model, and return them in a standard form. Reading that form again changes nothing."""
    given = {name: value if name in MAP_KEYS else as_python(value) for name, value in arguments.items()}
    given |= _read_numbers(given)
    given["L"] = _read_size(given["L"], "L")
    given["Ly"] = None if given["Ly"] is None else _read_size(given["Ly"], "Ly")
    n_flavors, slicing = given["n_flavors"], given["slicing"]
    require(
        isinstance(n_flavors, int) and 1 <= n_flavors <= MOST_FLAVORS,
        f"model.n_flavors is {n_flavors}: it must be a whole number, from 1 to {MOST_FLAVORS}",
    )
    require(
        isinstance(slicing, str) and slicing in SLICINGS, f"model.slicing is {slicing!r}: use {' or '.join(SLICINGS)}"
    )
    sizes = given["L"], given["Ly"] or given["L"]
    return given | {
        "n_components": read_components(given["coupling"], given["n_components"]),
        "bands": read_bands(given["bands"])[0],
        "twist": _read_twist(given["twist"], n_flavors),
        "disorder": read_disorder(given["disorder"], sizes),
        "Q": _read_ordering_vector(given["Q"]),
        "terms": _read_terms(given["terms"]),
        **{key: read_map(given[key], sizes, f"model.{key}") for key in MAP_KEYS},
    }


def describe_terms(terms: TermSum) -> dict[str, Any] | None:
    """Return a user's terms as plain data, in the form of a recipe: each under its class's name, in lower case."""
    described: dict[str, Any] = {}
    for place, term in enumerate(terms, start=1):
        label = snake_case(type(term).__name__)
        described[f"{label}_{place}" if label in described else label] = term.description
    return described or None


def _refuse_edit(*_: Any, **__: Any) -> NoReturn:
    raise SettingError("a model's setting cannot be edited in place: assign it whole, as in model.twist = [0.5, 0]")


class _ReadOnlyList(list):
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse_edit
    append = extend = insert = pop = remove = clear = sort = reverse = _refuse_edit

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # a copy may be edited


class _ReadOnlyDict(dict):
    __setitem__ = __delitem__ = __ior__ = update = pop = popitem = clear = setdefault = _refuse_edit

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def read_only(setting: Any) -> Any:
    """Return a setting whose lists and dictionaries refuse an edit in place, which the model could not notice."""
    if isinstance(setting, dict):
        return _ReadOnlyDict({name: read_only(part) for name, part in setting.items()})
    return _ReadOnlyList(map(read_only, setting)) if isinstance(setting, list) else setting
