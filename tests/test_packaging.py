"""Installs of the package, used from outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

import clipopt
from tests.support import ROOT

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


@pytest.mark.parametrize("route", ["wheel", "git with no compiler"])
def test_an_install_trains_a_model(route, tmp_path):
    source, target, environment = tmp_path / "source", tmp_path / "target", dict(os.environ)
    shutil.copytree(
        ROOT / "clipopt", source / "clipopt", ignore=shutil.ignore_patterns("*.so", "__pycache__")
    )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation"
    if route == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # by way of the sdist
        (package,) = (source / "dist").glob("*.whl")
    else:
        git = "git", "-c", "user.name=test", "-c", "user.email=test@example.com"
        for arguments in ("init", "add .", "commit --no-gpg-sign -m source"):
            call(*git, *arguments.split(), cwd=source)
        package, environment["CC"] = f"git+{source.as_uri()}", "false"
    call(*pip, "--target", target, package, env=environment)
    # An editable install would lend its C kernels to a copy that has none.
    script = (
        "import sys; sys.meta_path[:] = [it for it in sys.meta_path if 'editable' not in str(it)]"
        + TRAINING
    )
    output = call(
        sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(target)}
    )
    backend = "fused" if route == "wheel" and clipopt.fused_available() else "torch"
    assert output.split() == [str(target / "clipopt" / "__init__.py"), backend]
