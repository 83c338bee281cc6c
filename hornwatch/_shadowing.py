"""Fails the import, plainly, when a module of the user's hides one of the packages beside this one."""

from importlib.util import find_spec
from pathlib import Path

for _name in ("anomaly_protocols", "detectors", "serialization"):
    _spec = find_spec(_name)
    if (
        _spec
        and _spec.origin
        and Path(_spec.origin).resolve().parents[1] != Path(__file__).resolve().parents[1]
    ):
        raise ImportError(f"{_spec.origin} shadows Hornwatch's own package {_name!r}; rename or move it")
