"""A pytest plugin that runs a share of the slowest cases, chosen by name. SUITE=all runs all."""

import os
import zlib

RUNS_ALL = os.environ.get("SUITE") == "all"


def one_in(item):
    if "cpu-triton" in item.name:
        return 100
    # These take thousands of steps. All of them run on the C kernels, which are ten times faster.
    return 4 if "cpu-torch" in item.name and item.get_closest_marker("many_steps") else 1


def pytest_collection_modifyitems(config, items):
    left_out = {it for it in items if not RUNS_ALL and zlib.crc32(it.name.encode()) % one_in(it)}
    items[:] = [it for it in items if it not in left_out]
    config.hook.pytest_deselected(items=list(left_out))
