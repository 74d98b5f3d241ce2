"""The one way that this project compiles a function, and its disk cache."""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event, serialize
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_Function = TypeVar("_Function", bound=Callable[..., object])
# numba watches only a kernel's own file, and would keep the old code of those that it calls.
_SOURCES = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
)


class _Sealed(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Machine code that is damaged, or is not what its index says, would otherwise be run.

    numba writes the index first, and reuses the names of data files.
    """

    def save(self, key: Any, compiled: Any) -> None:
        data = serialize.dumps(compiled)
        super().save(key, (self._seal(key, data), data))

    def load(self, key: Any) -> Any:
        if (sealed := super().load(key)) is None:
            return None
        seal, data = sealed
        return pickle.loads(data) if seal == self._seal(key, data) else None

    def _seal(self, key: Any, data: bytes) -> int:
        return zlib.crc32(data, zlib.crc32(repr((key, self._source_stamp, self._version)).encode()))


class Cache(caching.FunctionCache):  # type: ignore[misc]
    """A damaged or unwritable cache costs a compile, and nothing more."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _SOURCES
        self._cache_file = _Sealed(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own first imports all of its compiler, of which loaded code needs only this."""
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # noqa: BLE001 - unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class NotCached(BaseException):
    """It is no Exception, so that it passes the guards around each estimator."""


class _Refuser(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        raise NotCached

    def on_end(self, _: object) -> None:
        """Nothing has begun."""


def from_cache_only() -> contextlib.AbstractContextManager[None]:
    """Within it, a kernel that would have to be compiled raises `NotCached`, on any thread."""
    return cast(
        contextlib.AbstractContextManager[None], event.install_listener("numba:compile", _Refuser())
    )


def kernel(function: _Function) -> _Function:
    """Compile on first use. Division by zero gives inf or NaN, which callers check for.

    Counting the references to arrays takes much of a kernel's time, and only one that makes arrays
    needs it. Such a kernel must do so through `np`, or it fails to compile with "NRT required".
    """
    makes_arrays = "np" in function.__code__.co_names
    dispatcher = numba.njit(error_model="numpy", _nrt=makes_arrays)(function)
    # With nowhere to write, or a numba whose cache has changed shape, start slowly but start.
    with contextlib.suppress(RuntimeError, AttributeError):
        dispatcher._cache = Cache(function)
    return cast(_Function, dispatcher)
