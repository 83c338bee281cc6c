"""Which docstring examples run by themselves. The others are given to `run_example` by a test."""

import sys

# These need a server, compile kernels, or add to a registry that other tests go through.
_SET_APART = ("pull", "Monitor", "compile_ahead", "register", "register_sql")
# Importing these registers their detectors.
collect_ignore = ["tests/extensions"]


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not (hasattr(item, "dtest") and _is_set_apart(item.name))]


def _is_set_apart(name):
    return name.startswith("hornwatch.spark.") or name.rpartition(".")[2] in _SET_APART


def pytest_runtest_teardown(item):
    if hasattr(item, "dtest") and (pyplot := sys.modules.get("matplotlib.pyplot")):
        pyplot.close("all")
