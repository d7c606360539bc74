"""The one way this project compiles a function with numba."""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.compiler import Compiler
from numba.core.cpu import CPUContext
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

import onboard.support.kernel_cache as kernel_cache  # Not by `from`: rewording a note must not outdate every kernel.

Array = NDArray[np.float64]
Bytes = NDArray[np.uint8]
F = TypeVar("F", bound=Callable[..., Any])
_NUMBERS = types.Number, types.Boolean, types.NoneType


def _holds_only(kind: Any, allowed: tuple[type, ...]) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(_holds_only(each, allowed) for each in kind)
    return isinstance(kind, allowed)


class _Lending(CPUContext):  # type: ignore[misc]
    """Python's arrays outlive a call that returns only numbers, so no reference to them need be counted.

    numba would count, atomically, each time that an array or a record's field is passed on.
    """

    def create_cpython_wrapper(self, library: Any, function: Any, *more: Any, **options: Any) -> None:
        lends = _holds_only(function.restype, _NUMBERS) and all(
            _holds_only(kind, (*_NUMBERS, types.Array)) for kind in function.argtypes
        )
        CPUContext.create_cpython_wrapper(self.subtarget(enable_nrt=not lends), library, function, *more, **options)


class _Compiler(Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.state.targetctx.__class__ = _Lending  # This compilation's own copy.


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """As numba's `njit(cache=True)`, except that trouble with the cache costs nothing but time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        options = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=_Compiler)
        kernel_cache.KERNELS.append(self)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """For a call from another kernel. numba would compile this one anew for each constant that is passed."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)

    def cache_folder(self) -> Path | None:
        """None if no folder can be written. It is looked for at first need, as most kernels are never loaded."""
        if not self.stats.cache_path:
            with contextlib.suppress(RuntimeError):
                self.enable_caching()
        return Path(self.stats.cache_path) if self.stats.cache_path else None

    def compile(self, signature: Any) -> Any:
        self.cache_folder()
        try:
            try:
                return super().compile(signature)
            except (EOFError, pickle.UnpicklingError):  # A power cut has left a file short.
                self._cache.flush()
                return super().compile(signature)
        except OSError:  # The disk is full, or the files are another user's.
            self._cache.disable()
            return super().compile(signature)


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A digest of a module's source and of every module of ours that it takes compiled functions or constants from."""
    module = sys.modules[module_name]
    source = Path(module.__file__ or "").read_bytes()
    digest = hashlib.sha256(source)
    for line in source.decode().splitlines():
        if line.startswith("from onboard."):
            package, _, names = line.removeprefix("from ").partition(" import ")
            submodules = [f"{package}.{name.split()[0]}" for name in names.split(",")]
            for name in [name for name in submodules if name in sys.modules] or [package]:
                digest.update(_fingerprint(name).encode())
    return digest.hexdigest()[:10]


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in numpy.

    numba's cache notices edits to a function's own file only, so the cached name carries the callees' digest too.
    """
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    return function if numba.config.DISABLE_JIT else cast(F, Kernel(function))
