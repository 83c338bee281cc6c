"""Numba's disk cache, made so that a full, read-only or damaged one only costs time."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize
from numba.core.runtime import rtsys


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would crash the process, or compute something else."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(content), content

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, content = payload
        if zlib.crc32(content) != checksum:
            return None
        if b"_numba_hashsecret" in content:  # The only symbols that the compiler's modules define.
            target_context.refresh()
        return super().rebuild(target_context, pickle.loads(content))


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Checksummed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would first import its whole compiler and scipy.linalg, two thirds of its time to start.
            # Compiled code needs only the allocator.
            rtsys.initialize(target_context)
            found = self._load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()  # An empty index lets the next save mend the cache.
            return None
        # The index is saved first, so after a failed save it can point at code for other types.
        return found if found is not None and tuple(found.signature.args) == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def with_cache(dispatcher: Any) -> Any:
    """What `cache=True` does, with the cache above. With nowhere to write, there is none."""
    with suppress(RuntimeError, OSError, AttributeError):
        dispatcher._cache = _ForgivingCache(dispatcher.py_func)
    return dispatcher
