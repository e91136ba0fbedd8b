"""Builds the CPU kernel, a plain C library, and ships recipes/ inside the package. The rest is in setup.cfg."""

from glob import glob

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        """Try with OpenMP first: some compilers, Apple's among them, lack it."""
        plain = extension.extra_compile_args
        try:
            extension.extra_compile_args, extension.extra_link_args = [*plain, "-fopenmp"], ["-fopenmp"]
            super().build_extension(extension)
        except (CompileError, LinkError):
            extension.extra_compile_args, extension.extra_link_args = plain, []
            super().build_extension(extension)


kernel = Extension(
    "torch_sfm.kernel._kernel",
    sources=sorted(glob("torch_sfm/kernel/csrc/*.c")),
    depends=sorted(glob("torch_sfm/kernel/csrc/*.h")),
    extra_compile_args=["-O3", "-g0", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"],
    optional=True,  # with no compiler the torch twin takes over
)
setup(
    packages=[*find_packages(include=["torch_sfm*"]), "torch_sfm.recipes"],
    package_dir={"torch_sfm": "torch_sfm", "torch_sfm.recipes": "recipes"},
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
)
