"""Builds the CPU kernel, a plain C library, and ships recipes/ inside the package. The rest is in setup.cfg."""

from glob import glob
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

COMPILE_FLAGS = [
    "-O3",
    "-g0",  # Python's own flags ask for debugging information, which makes the build slower and the library larger.
    "-std=gnu11",  # The kernel uses the vector extensions of GCC and clang.
    "-ffp-contract=fast",  # A product and a sum may become one instruction.
    "-fno-math-errno",  # A square root need not set errno, so a loop of them can become one instruction.
    "-fno-wrapv",  # Python's own flags make signed overflow wrap around, which hinders the optimiser in loops.
]


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        """Build with OpenMP if the compiler has it. Some, Apple's among them, do not."""
        # Python's own flags would make the library search a folder of the machine that built it.
        self.compiler.linker_so = [flag for flag in self.compiler.linker_so if "-rpath" not in flag]
        try:
            self._build_with(extension, ["-fopenmp"])
        except (CompileError, LinkError):
            self._build_with(extension, [])

    def _build_with(self, extension: Extension, thread_flags: list[str]) -> None:
        extension.extra_compile_args = [*COMPILE_FLAGS, *thread_flags]
        extension.extra_link_args = thread_flags
        super().build_extension(extension)

    def copy_extensions_to_source(self) -> None:
        """Remove any library of an earlier editable install, which Python could load in place of the new one."""
        for library in Path("torch_sfm/kernel").glob("_kernel.*.so"):
            library.unlink()
        super().copy_extensions_to_source()


kernel = Extension(
    "torch_sfm.kernel._kernel",
    sources=sorted(glob("torch_sfm/kernel/csrc/*.c")),
    depends=sorted(glob("torch_sfm/kernel/csrc/**/*.h", recursive=True)),
    libraries=["m"],
    py_limited_api=True,  # It uses nothing of Python, so one wheel serves every version.
    optional=True,  # With no compiler, the install goes on, and the torch twin takes over.
)
setup(
    packages=[*find_packages(include=["torch_sfm*"]), "torch_sfm.recipes"],
    package_dir={"torch_sfm": "torch_sfm", "torch_sfm.recipes": "recipes"},
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
)
