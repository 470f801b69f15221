"""A pytest plugin that runs a share of the slowest cases, chosen by name. SUITE=all runs all."""

import os
import zlib

import clipopt

RUNS_ALL = os.environ.get("SUITE") == "all"


def one_in(item):
    if "cpu-triton" in item.name:
        return 100
    marker = item.get_closest_marker("one_in")
    share = marker.args[0] if marker else 1
    # A small step of the torch backend takes ten times as long as one of the C kernels.
    if "cpu-torch" in item.name and clipopt.fused_available():
        share *= 4 if item.get_closest_marker("many_steps") else 3
    return share


def pytest_collection_modifyitems(config, items):
    left_out = {it for it in items if not RUNS_ALL and zlib.crc32(it.name.encode()) % one_in(it)}
    items[:] = [it for it in items if it not in left_out]
    config.hook.pytest_deselected(items=list(left_out))
