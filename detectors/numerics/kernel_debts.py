"""The time that short processes lose because a kernel is not in the disk cache, which only compiling fills."""

import atexit
from contextlib import suppress
from typing import Any

from detectors.numerics import kernel_costs


class Debt:
    """One kernel's, in a file where its cache would be. If none can be written, nor could the cache."""

    def __init__(self, function: Any) -> None:
        folders = [*kernel_costs.own_caches(function), *kernel_costs.shared_caches()[:1]]
        self._files = [folder / f"{kernel_costs.cached_name(function)}.seconds" for folder in folders]
        self._earlier = self._own = 0.0
        for file in self._files:
            with suppress(OSError, ValueError):
                self._earlier = max(self._earlier, float(file.read_text()))
        atexit.register(self._save)

    def note(self, seconds: float) -> float:
        """Takes what this process has lost so far, and gives what earlier ones did."""
        self._own = seconds
        return self._earlier

    def settle(self) -> None:
        self._own = 0.0
        for file in self._files:
            with suppress(OSError):
                file.unlink()

    def _save(self) -> None:
        for file in self._files if self._own else ():
            with suppress(OSError):
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(f"{self._earlier + self._own:.3f}")
                return
