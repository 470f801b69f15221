"""Builds the optional C kernels. Everything else is in pyproject.toml."""

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

# No contraction into fused multiply-adds, so that every instruction set rounds alike.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]


class BuildKernels(build_ext):
    """Builds with OpenMP, or for one thread where the compiler lacks it."""

    def build_extension(self, ext: Extension) -> None:
        """Try each set of flags in turn."""
        try:
            ext.extra_compile_args, ext.extra_link_args = [*FLAGS, "-fopenmp"], ["-fopenmp"]
            super().build_extension(ext)
        except CCompilerError:
            ext.extra_compile_args, ext.extra_link_args = [*FLAGS, "-fopenmp-simd"], []
            super().build_extension(ext)


setup(
    ext_modules=[
        Extension(
            "clipopt._backends.native._kernels",
            ["clipopt/_backends/native/_kernels.c"],
            optional=True,
            py_limited_api=True,
        )
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
