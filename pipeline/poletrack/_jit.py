"""How kernels are compiled and cached."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_Function = TypeVar("_Function", bound=Callable[..., object])

_CALLEES = {"modes": ("pade",), "ambient": ("pade", "modes"), "stream": ("pade", "modes")}
"""The packages whose kernels those of a package may call."""

_SHARED = ("_jit", "_lanes", "_limits", "_simd")
"""The modules outside the packages that any kernel may use."""


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk wherever that is possible.

    numba misses edits to a callee in another file, so each package's cache folder is named after
    the text of all the kernels that it can reach.

    Fast math stays off. numba optimises a callee again inside each caller, so the copies would
    round differently, and which of them runs depends on whether they came from the cache.
    """
    return _compiled(function, _Linking, allocates=True)


def lean_kernel(function: _Function) -> _Function:
    """A `kernel` that neither makes nor returns arrays, nor calls a kernel that returns one.

    It counts no references to its arguments, which makes it quicker to call and to compile.
    """
    return _compiled(function, _Linking, allocates=False)


def subroutine(function: _Function) -> _Function:
    """A `lean_kernel` that is part of a deep tree of calls, and is cached only within its root.

    numba optimises a function again in every caller above it, which for such a tree takes minutes.
    A subroutine is merely declared in other subroutines, and linked once, into the root.
    """
    return _compiled(function, _Deferring, allocates=False)


class _Library(JITCodeLibrary):
    """The machine code of one kernel, which takes in that of all the subroutines below it."""

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        super().add_linking_library(library)
        for callee in getattr(library, "callees", ()):
            self.add_linking_library(callee)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:  # Call these copies, not the plain ones.
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _SubroutineLibrary(JITCodeLibrary):
    """Plain code, which runs only when a subroutine is called from Python."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: dict[JITCodeLibrary, None] = {}

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        if isinstance(library, _SubroutineLibrary):
            self.callees[library] = None
        else:
            super().add_linking_library(library)

    def _optimize_final_module(self) -> None:
        pass


class _Linking(Compiler):
    library_type: type[JITCodeLibrary] = _Library

    def compile_extra(self, function: Callable[..., object]) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _Deferring(_Linking):
    library_type = _SubroutineLibrary


def _compiled(function: _Function, compiler: type[_Linking], *, allocates: bool) -> _Function:
    folder = _cache_folder(Path(inspect.getfile(function)).parent)
    compile_lazily = numba.njit(  # type: ignore[call-overload]
        cache=folder is not None and compiler is _Linking,
        nogil=True,
        error_model="numpy",
        pipeline_class=compiler,
        no_cfunc_wrapper=True,
        _nrt=allocates,
    )
    users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        compiled = compile_lazily(function)
    finally:
        numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]

    # numba would compile a kernel again for each constant that another kernel passes to it.
    if resolve := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda types, keywords: resolve(
            tuple(map(numba.types.unliteral, types)), keywords
        )
    return cast(_Function, compiled)


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled, and not if all come from the cache."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, _: event.Event) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@cache
def _cache_folder(package: Path) -> Path | None:
    library = Path(__file__).parent
    below = _CALLEES.get(package.name, ())
    folders = {package, *(library / name for name in below)} - {library}
    paths = [library / f"{name}.py" for name in _SHARED]
    paths += [path for folder in sorted(folders) for path in sorted(folder.glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    for root in _cache_roots():
        folder = root / f"{package.name}-{digest[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_roots() -> Iterator[Path]:
    """Folders to try, in order. The cache holds machine code, so none is open to other users."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if home.is_absolute():
        yield home / "poletrack"
    if hasattr(os, "getuid"):
        try:
            private = Path(tempfile.gettempdir()) / f"poletrack-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
