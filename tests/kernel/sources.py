"""What the tests that compile the kernel's C have in common."""

import shutil
import subprocess

import pytest

from tests.helpers import ROOT

CSRC = ROOT / "torch_sfm/kernel/csrc"
HEADERS = sorted(CSRC.rglob("*.h"))

needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="no C compiler")


def compiler_errors(source: str) -> str:
    """Return what the compiler objects to in C code that may include the kernel's headers, or "" if it is right."""
    # Older compilers only warn of a function that was never declared.
    flags = ["-fsyntax-only", "-Werror=implicit-function-declaration", "-I", CSRC, "-x", "c"]
    result = subprocess.run(["cc", *flags, "-"], input=source, capture_output=True, text=True, timeout=60)
    return "" if result.returncode == 0 else result.stderr
