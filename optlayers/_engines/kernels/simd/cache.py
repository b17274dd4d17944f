"""Where compiled kernels are kept between runs."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any, ClassVar

import numba
from numba.core import caching

_KERNELS = Path(__file__).parents[1]


def _sources() -> list[Path]:
    """The files that compiled code comes from: the kernels, and the constants that they read."""
    return [_KERNELS.parents[1] / "_conic" / "constants.py", *sorted(_KERNELS.rglob("*.py"))]


@functools.cache
def cache_folder() -> Path:
    """A folder named for all the sources, since Numba notices edits to one file only."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in _sources():
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("OPTLAYERS_CACHE_DIR") or numba.config.CACHE_DIR
    roots = [Path(chosen or Path(home, "optlayers")), _KERNELS / "__pycache__"]
    folders = [root / digest.hexdigest()[:16] for root in roots]
    return next(filter(_is_usable, folders), folders[0])


def _is_usable(folder: Path) -> bool:
    try:
        if not any(folder.glob("*.nbi")):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class _Locator(caching._CacheLocator):
    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return cache_folder().name

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls()


class _Store(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class Cache(caching.FunctionCache):
    """Says why a first call is slow, and carries on where nothing can be written."""

    _impl_class = _Store
    announced = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):  # a damaged file is only a miss
            loaded = None
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None and not Cache.announced:
            Cache.announced = True
            logging.getLogger("optlayers").warning(
                "optlayers is compiling its CPU kernels, which takes up to a minute. "
                "They are kept in %s for later runs.",
                cache_folder(),
            )
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            logging.getLogger("optlayers").warning(
                "optlayers could not keep a compiled kernel (%s). "
                "Set OPTLAYERS_CACHE_DIR to a folder that it may write to.",
                error,
            )
