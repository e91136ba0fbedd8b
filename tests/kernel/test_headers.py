"""Each of the kernel's headers can be read, and compiled, by itself."""

import re

import pytest

from tests.helpers import ROOT
from tests.kernel.sources import HEADERS, compiler_errors, needs_compiler

every_header = pytest.mark.parametrize("header", HEADERS, ids=lambda header: header.name)


@needs_compiler
@every_header
def test_a_header_compiles_alone_and_can_be_included_twice(header):
    assert compiler_errors(f'#include "{header}"\n' * 2) == ""


@every_header
def test_a_header_has_its_guard_and_then_its_includes(header):
    code = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.DOTALL).strip()
    assert code.startswith("#pragma once\n")
    before_last_include, _, _ = code.rpartition("#include")
    assert ";" not in before_last_include


def test_the_design_note_names_every_header():
    note = (ROOT / "docs/kernel.md").read_text()
    assert [header.name for header in HEADERS if f"`{header.name}`" not in note] == []
