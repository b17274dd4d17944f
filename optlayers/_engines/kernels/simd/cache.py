"""Where compiled kernels are kept between runs.

Numba's own cache notices edits to one file only, keeps an index that can fall out of step with its
code, and runs damaged code as it finds it. Here each key has one file, which is written atomically
and starts with a checksum of the key and the code. Anything else is a miss.
"""

import ast
import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils

_PACKAGE = Path(__file__).parents[3]
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Parsing whole files for their imports would take a quarter of a second in every process.
_IMPORT = re.compile(rb"^(?:from|import) optlayers\b[^(\n]*(?:\([^)]*\))?", re.MULTILINE)
_log = logging.getLogger("optlayers")


def cache_folders() -> list[Path]:
    """Where to look for code. New code goes to the first that can be written."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("OPTLAYERS_CACHE_DIR") or numba.config.CACHE_DIR
    return [Path(chosen or Path(home, "optlayers")), Path(__file__).parent / "__pycache__"]


def sources(file: Path) -> dict[Path, bytes]:
    """What a file's kernels are made of: its text, and that of all it imports from this package."""
    found: dict[Path, bytes] = {}
    pending = [file]
    while pending:
        if (path := pending.pop()) not in found and path.is_file():
            found[path] = path.read_bytes()
            for package, *parts in _imports(found[path]):
                if package == _PACKAGE.name and parts:
                    module = _PACKAGE.joinpath(*parts)
                    pending += [module.with_suffix(".py"), module / "__init__.py"]
    return found


@functools.cache
def _imports(text: bytes) -> list[list[str]]:
    """The dotted names that a module imports from this package, in parts. Some are no modules."""
    names = []
    for node in ast.parse(b"\n".join(_IMPORT.findall(text))).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return [name.split(".") for name in names]


def _describe(kind: Any) -> Iterator[str]:
    """A Numba type in words. Its own name leaves out the fields of a named tuple."""
    yield f"{kind}{getattr(kind, 'fields', '')}"
    if isinstance(kind, numba.types.BaseTuple):
        for member in kind:
            yield from _describe(member)


def _checksum(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()


def _write_atomically(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


class Cache(caching.NullCache):
    """The code of one entry point. It says why a first call is slow, and never fails a call."""

    announced = False

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        tools = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
        # Read now, as a file that is edited later no longer says what this process compiles.
        self._origin = _checksum(
            repr((function.__qualname__, tools)).encode(),
            function.__code__.co_code,
            serialize.dumps(captured),
            *sources(Path(function.__code__.co_filename)).values(),
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        if code := self.read(self._key(sig, target_context.codegen())):
            with contextlib.suppress(ImportError, AttributeError):  # a class has moved
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        if not Cache.announced:
            Cache.announced = True
            _log.warning(
                "optlayers is compiling its CPU kernels, which takes up to a minute. "
                "They are kept in %s for later runs.",
                cache_folders()[0],
            )
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        self.write(self._key(sig, cres.codegen), serialize.dumps(cres._reduce()))

    def key(self, *variant: object) -> bytes:
        """The key of one variant of the code, under these sources and tools."""
        return _checksum(self._origin, repr(variant).encode())

    def read(self, key: bytes) -> bytes | None:
        for file in self._files(key):
            with contextlib.suppress(OSError):
                content = file.read_bytes()
                checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == _checksum(key, code):
                    return code
        return None

    def write(self, key: bytes, code: bytes) -> None:
        errors = []
        for file in self._files(key):
            try:
                _write_atomically(file, _checksum(key, code) + code)
                return
            except OSError as error:
                errors.append(error)
        _log.warning(
            "optlayers could not keep a compiled kernel (%s). "
            "Set OPTLAYERS_CACHE_DIR to a folder that it may write to.",
            errors[0],
        )

    def _key(self, sig: Any, codegen: Any) -> bytes:
        """All that the machine code depends on: sources, tools, argument types and processor."""
        arguments = [list(_describe(kind)) for kind in sigutils.normalize_signature(sig)[0]]
        return self.key(arguments, codegen.magic_tuple())

    def _files(self, key: bytes) -> list[Path]:
        return [folder / f"{self._name}-{key.hex()[:24]}.kernel" for folder in cache_folders()]
