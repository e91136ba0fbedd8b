"""Every public name is documented with exactly its arguments, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from typing import NamedTuple

import pytest

import torch_sfm

NOT_IMPORTABLE = ("__main__", "_kernel")  # the first would run the command, and the second is a plain C library
MODULES = [torch_sfm] + [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(torch_sfm.__path__, "torch_sfm.")
    if found.name.rpartition(".")[2] not in NOT_IMPORTABLE
]
NAMES_WITH_EXAMPLES = [
    *("SpinFermionModel", "Chain", "Callback", "HMC", "Observable", "Tuner", "sample", "measure"),
    *("Run", "recorders", "load_recipe", "one_loop", "InverseChi"),
]


def public_objects():
    """Return the classes and functions in the `__all__` of any package, by name."""
    objects = {}
    for module in MODULES:
        for name in getattr(module, "__all__", []):
            thing = getattr(module, name)
            if callable(thing):
                assert objects.setdefault(name, thing) is thing, f"two public objects are named {name}"
    return objects


def examples():
    """Return the examples of each docstring that has any, by the dotted name of what it documents."""
    found = [test for module in MODULES for test in doctest.DocTestFinder().find(module)]
    return {test.name: test for test in found if test.examples}


PUBLIC = public_objects()
EXAMPLES = examples()


def described_arguments(docstring, heading):
    """Return the names that one section of a docstring describes, in order and without any stars."""
    section = re.search(rf"^{heading}:\n((?:    .*\n|\n)*)", inspect.cleandoc(docstring) + "\n", re.MULTILINE)
    return re.findall(r"^    \*{0,2}(\w+):\s+\S", section[1], re.MULTILINE) if section else []


def arguments_of(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def constructor_arguments(cls):
    if issubclass(cls, tuple):
        return list(cls._fields)
    return arguments_of(cls.__init__) if inspect.isfunction(cls.__init__) else []  # else it is built into Python


def class_docstring(cls):
    """Return a class's own docstring. The one that Python makes up for a dataclass or a named tuple does not count."""
    docstring = cls.__doc__ or ""
    is_made_up = (is_dataclass(cls) or issubclass(cls, tuple)) and docstring.startswith(f"{cls.__name__}(")
    return None if is_made_up else docstring


def function_behind(member):
    """Return the plain function of a method or a property, or None for any other attribute of a class."""
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    return member if inspect.isroutine(member) else None


def public_methods(cls):
    """Return the public methods and properties that a class defines, or inherits from another class of this package."""
    methods = {}
    for owner in reversed(cls.__mro__):
        if owner is cls or owner.__module__.startswith("torch_sfm"):
            for name, member in vars(owner).items():
                if not name.startswith("_") and (function := function_behind(member)):
                    methods[name] = (owner, function)
    return methods


def overrides_a_documented_method(owner, name):
    inherited = [function_behind(vars(base).get(name)) for base in owner.__mro__[1:]]
    return any(function is not None and function.__doc__ for function in inherited)


def faults_of_docstring(name, docstring, arguments, heading="Args"):
    if not docstring:
        return [f"{name} has no docstring"]
    described = described_arguments(docstring, heading)
    if sorted(described) != sorted(arguments):
        return [f"{name} takes {arguments}, but describes {described}"]
    return []


def faults(thing):
    """Return all that is missing or wrong in the docstrings of a function, or of a class and its methods."""
    if not inspect.isclass(thing):
        return faults_of_docstring(thing.__name__, thing.__doc__, arguments_of(thing))
    # mkdocstrings finds no constructor in a named tuple, and would refuse its fields under "Args:".
    heading = "Attributes" if issubclass(thing, tuple) else "Args"
    found = faults_of_docstring(thing.__name__, class_docstring(thing), constructor_arguments(thing), heading)
    for name, (owner, function) in public_methods(thing).items():
        # An override may leave its arguments to the base class. But if it describes any, it must describe them all.
        if "Args:" in (function.__doc__ or "") or not overrides_a_documented_method(owner, name):
            found += faults_of_docstring(f"{owner.__name__}.{name}", function.__doc__, arguments_of(function))
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_just_its_arguments(name):
    assert faults(PUBLIC[name]) == []


def test_the_check_finds_a_planted_fault_in_a_function():
    def scale(field, factor):
        """Scale a field.

        Args:
            field: The field. Its description goes on
                factor: in a line that only looks like another argument.
        """

    assert faults(scale) == ["scale takes ['field', 'factor'], but describes ['field']"]
    scale.__doc__ = "Scale a field.\n\nArgs:\n    field: The field.\n    factor: The factor.\n"
    assert faults(scale) == []
    scale.__doc__ += "    shift: An argument that does not exist.\n"
    assert faults(scale) == ["scale takes ['field', 'factor'], but describes ['field', 'factor', 'shift']"]


def test_the_check_finds_planted_faults_in_a_class():
    class Moment(torch_sfm.Observable):
        """A moment of the field.

        Args:
            every: The samples between two measurements.
        """

        def __init__(self, every, power): ...

        def measure(self, chain, phi): ...  # the base class documents this one

        def rescale(self, factor):
            """Change the unit."""

        @property
        def is_even(self): ...

    assert faults(Moment) == [
        "Moment takes ['every', 'power'], but describes ['every']",
        "Moment.rescale takes ['factor'], but describes []",
        "Moment.is_even has no docstring",
    ]


def test_the_check_finds_planted_faults_in_fields():
    @dataclass
    class Window:
        start: float

    class Point(NamedTuple):
        """A point.

        Attributes:
            x: Its first coordinate.
        """

        x: float
        y: float

    assert faults(Window) == ["Window has no docstring"]
    assert faults(Point) == ["Point takes ['x', 'y'], but describes ['x']"]


@pytest.mark.parametrize("name", NAMES_WITH_EXAMPLES)
def test_a_main_name_has_an_example(name):
    thing = PUBLIC[name]
    assert "Examples:" in thing.__doc__
    assert f"{thing.__module__}.{name}" in EXAMPLES


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_and_leaves_no_files(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    assert result.failed == 0, "".join(report)
    assert list(tmp_path.iterdir()) == []
