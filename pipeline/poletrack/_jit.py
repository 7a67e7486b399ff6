"""How kernels are compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from poletrack._kernel_cache import open_cache

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk wherever that is possible.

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
    compiled = numba.njit(  # type: ignore[call-overload]
        nogil=True,
        error_model="numpy",
        pipeline_class=compiler,
        no_cfunc_wrapper=True,
        _nrt=allocates,
    )(function)
    if compiler is _Linking and (cache := open_cache(function)):
        compiled._cache = cache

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
