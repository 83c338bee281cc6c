"""Optional dependencies."""

from importlib.util import find_spec

from anomaly_protocols.errors import HornwatchError


def require_extra(extra: str, *modules: str) -> None:
    """Say how to install an extra, unless its modules are there."""
    for module in modules:
        if find_spec(module) is None:
            raise HornwatchError(
                "missing_extra", f"this needs {module}; run: pip install 'hornwatch[{extra}]'"
            )
