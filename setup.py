"""Builds the optional C kernels. Everything else is in pyproject.toml."""

import sysconfig

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

# Free-threaded Python has no stable ABI.
USES_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")

# No contraction into fused multiply-adds, so that every instruction set rounds alike.
GNU_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
MSVC_FLAGS = ["/O2", "/fp:precise", "/std:c11"]


def flags_to_try(compiler_type: str) -> list[tuple[list[str], list[str]]]:
    """Return the flags to compile and to link with: for OpenMP, and then for one thread."""
    if compiler_type == "msvc":
        return [([*MSVC_FLAGS, "/openmp"], []), (MSVC_FLAGS, [])]
    return [([*GNU_FLAGS, "-fopenmp"], ["-fopenmp"]), ([*GNU_FLAGS, "-fopenmp-simd"], [])]


class BuildKernels(build_ext):
    """Builds with OpenMP, or for one thread where the compiler lacks it."""

    def build_extension(self, ext: Extension) -> None:
        """Try each set of flags in turn."""
        threaded, plain = flags_to_try(self.compiler.compiler_type)
        try:
            ext.extra_compile_args, ext.extra_link_args = threaded
            super().build_extension(ext)
        except CCompilerError:
            ext.extra_compile_args, ext.extra_link_args = plain
            super().build_extension(ext)


if __name__ == "__main__":
    setup(
        ext_modules=[
            Extension(
                "clipopt._backends.native._kernels",
                ["clipopt/_backends/native/_kernels.c"],
                depends=["clipopt/_backends/native/_evaluate.c"],
                define_macros=[("Py_LIMITED_API", "0x030A0000")] if USES_STABLE_ABI else [],
                optional=True,
                py_limited_api=USES_STABLE_ABI,
            )
        ],
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp310"}} if USES_STABLE_ABI else {},
    )
