"""How many cores a call may use."""

import os

from anomaly_protocols.errors import OptionError


def thread_count() -> int:
    """HORNWATCH_THREADS, or else the cores that this process may use."""
    setting = os.environ.get("HORNWATCH_THREADS")
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise OptionError("invalid_option", f"HORNWATCH_THREADS is {setting!r}; use a whole number from 1")
    return int(setting)
