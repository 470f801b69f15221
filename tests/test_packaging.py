"""Installs of the package, used from outside the checkout."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import warnings
from pathlib import Path

import pytest
import torch

import clipopt
from clipopt._backends import native
from tests.support import ROOT, needs_heavy

KERNELS = ROOT / "clipopt" / "_backends" / "native" / "_kernels.c"
needs_clang = [needs_heavy, pytest.mark.skipif(not shutil.which("clang"), reason="no clang")]
FREE_THREADED = """
import sysconfig
real = sysconfig.get_config_var
sysconfig.get_config_var = lambda name: 1 if name == "Py_GIL_DISABLED" else real(name)
from setuptools import build_meta
print(build_meta.build_wheel("dist"))
"""
# Enough of another platform's pyconfig.h for the stable ABI's declarations.
PYCONFIG = """
#define SIZEOF_INT 4
#define SIZEOF_LONG_LONG 8
#ifndef __APPLE__ /* where pymacconfig.h has them */
#define SIZEOF_LONG __SIZEOF_LONG__
#define SIZEOF_SIZE_T 8
#define SIZEOF_VOID_P 8
#endif
#define SIZEOF_WCHAR_T __SIZEOF_WCHAR_T__
#define HAVE_SSIZE_T 1
#include <stddef.h>
#include <sys/types.h>
"""
TRAINING = """
import importlib.resources, torch, clipopt
from clipopt.problems import paper_tuning
x = torch.ones(3)
optimizer = clipopt.ClippedSSTM([x])
for _ in range(200):
    x.grad = x.clone()
    optimizer.step()
assert x.norm() < 0.1 and paper_tuning("a9a").batch_size == 100
assert importlib.resources.files("clipopt").joinpath("py.typed").is_file()
print(clipopt.__file__, optimizer.active_backend)
"""


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_source(source):
    shutil.copytree(
        ROOT / "clipopt", source / "clipopt", ignore=shutil.ignore_patterns("*.so", "__pycache__")
    )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    return source


@pytest.mark.parametrize(
    "route", ["wheel", "git with no compiler", pytest.param("git with clang", marks=needs_clang)]
)
def test_an_install_trains_a_model(route, tmp_path):
    source, target = copy_source(tmp_path / "source"), tmp_path / "target"
    environment = dict(os.environ)
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation"
    if route == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # by way of the sdist
        (package,) = (source / "dist").glob(f"clipopt-{clipopt.__version__}-*.whl")
    else:
        git = "git", "-c", "user.name=test", "-c", "user.email=test@example.com"
        for arguments in ("init", "add .", "commit --no-gpg-sign -m source"):
            call(*git, *arguments.split(), cwd=source)
        package = f"git+{source.as_uri()}"
        environment["CC"] = "clang" if "clang" in route else "false"
    call(*pip, "--target", target, package, env=environment)
    # An editable install would lend its C kernels to a copy that has none.
    script = (
        "import sys; sys.meta_path[:] = [it for it in sys.meta_path if 'editable' not in str(it)]"
        + TRAINING
    )
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    output = call(sys.executable, "-c", script, **outside)
    assert call(target / "bin" / "clipopt", "--version", **outside).split() == [
        "clipopt",
        clipopt.__version__,
    ]
    backend = "fused" if "no compiler" not in route and clipopt.fused_available() else "torch"
    assert output.split() == [str(target / "clipopt" / "__init__.py"), backend]


def flags_for(compiler_type):
    return runpy.run_path(str(ROOT / "setup.py"))["flags_to_try"](compiler_type)


def test_a_wheel_for_free_threaded_python_claims_no_stable_abi(tmp_path):
    options = {"cwd": copy_source(tmp_path), "env": os.environ | {"CC": "false"}}
    wheel = call(sys.executable, "-c", FREE_THREADED, **options).split()[-1]
    assert wheel.endswith(".whl")
    assert "abi3" not in wheel


@pytest.mark.parametrize(("compiler", "sign"), [("msvc", "/"), ("unix", "-"), ("mingw32", "-")])
def test_each_compiler_gets_its_own_flags(compiler, sign):
    assert {flag[0] for pair in flags_for(compiler) for flags in pair for flag in flags} == {sign}


@needs_heavy
@pytest.mark.parametrize(
    ("target", "magic"),
    [
        ("x86_64-windows-gnu", b"\x64\x86"),
        ("aarch64-macos", b"\xcf\xfa\xed\xfe"),
        ("x86_64-macos", b"\xcf\xfa\xed\xfe"),
        ("aarch64-linux-gnu", b"\x7fELF"),
    ],
    ids=lambda argument: argument if isinstance(argument, str) else "",
)
def test_the_kernels_cross_compile(target, magic, tmp_path):
    headers = shutil.copytree(sysconfig.get_path("include"), tmp_path / "include")
    Path(headers, "pyconfig.h").write_text(PYCONFIG)
    flags = [*flags_for("unix")[-1][0], "-DPy_LIMITED_API=0x030A0000", "-Werror", f"-I{headers}"]
    output = tmp_path / "kernels.o"
    call(
        sys.executable,
        "-m",
        "ziglang",
        "cc",
        "-target",
        target,
        *flags,
        "-c",
        KERNELS,
        "-o",
        output,
    )
    assert output.read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("numel", "backend", "notices"), [(10**6, "auto", 1), (10**6, "torch", 0), (10, "auto", 0)]
)
def test_missing_kernels_are_named_once_at_a_large_step(numel, backend, notices, monkeypatch):
    monkeypatch.setattr(native, "AVAILABLE", False)
    param = torch.zeros(numel)
    param.grad, optimizer = torch.ones(numel), clipopt.ClippedSGD([param], backend=backend)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.step()
        optimizer.step()
    assert ["C kernels were not built" in str(warning.message) for warning in caught] == [
        True
    ] * notices
