"""Building the C kernels in a checkout that was never installed."""

import subprocess
import sys

PROBE = [sys.executable, "-c", "import clipopt; assert clipopt.fused_available(), 'none was built'"]


def build_kernels() -> None:
    """Build them in place, unless the checkout has kernels that fit its source."""
    if subprocess.run(PROBE, capture_output=True).returncode:
        print("building")
        build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace", "--force"]
        subprocess.run(build, check=True)
        subprocess.run(PROBE, check=True)
