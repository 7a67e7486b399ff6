"""How kernels are compiled.

numba makes machine code of every function, and optimises it again inside each of its callers. For
a deep tree of calls that takes minutes. Here only a kernel that Python calls becomes machine code.
Those below it are merely translated, and are linked into it and optimised there, once.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from poletrack._numba._cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., object])

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk wherever that is possible.

    Fast math stays off. A callee is optimised inside each caller, so its copies would round
    differently.
    """
    return cast(_Function, _Root(function, allocates=True))


def lean_kernel(function: _Function) -> _Function:
    """A `kernel` that neither makes nor returns arrays, nor calls a kernel that returns one.

    It counts no references to its arguments, which makes it quicker to call and to compile.
    """
    return cast(_Function, _Root(function, allocates=False))


class _Root(CPUDispatcher):
    """A kernel as Python calls it. Other kernels see a `_Callee` in its place."""

    def __init__(self, function: Callable[..., object], *, allocates: bool) -> None:
        super().__init__(function, {}, _OPTIONS | {"_nrt": allocates}, _RootCompiler)
        self._cache = KernelCache(function)

    def compile(self, sig: Any) -> Any:
        # Compiling makes millions of objects that stay, so collecting would only scan them again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if was_collecting:
                gc.enable()

    @cached_property
    def _callee(self) -> "_Callee":
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return _Callee(self.py_func, {}, options, _CalleeCompiler)

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._callee)


class _Callee(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        # numba would compile a kernel again for each constant that is passed to it.
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _CalleeLibrary(JITCodeLibrary):
    """LLVM's plain code of one kernel, in which its own callees are only declared."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: dict[JITCodeLibrary, None] = {}

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        self.callees[library] = None

    def _optimize_functions(self, ll_module: binding.ModuleRef) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._finalized = True
        return 0

    @property
    def codegen(self) -> Any:
        """There is no machine code in which numba could note the function's globals."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _RootLibrary(JITCodeLibrary):
    """The machine code of a kernel, which takes in that of all the kernels below it."""

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        if library not in self._linking_libraries:
            super().add_linking_library(library)
            for callee in getattr(library, "callees", ()):
                self.add_linking_library(callee)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        # numba would run a lesser pipeline first, which adds half the time and gains nothing.
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> binding.ModuleRef:
        """Nothing is linked to a root. So its cache needs the names of its functions, and no IR."""
        names = [function.name for function in self.get_defined_functions()]
        return binding.parse_assembly(
            "".join(f'define void @"{x}"() {{ret void}}\n' for x in names)
        )


class _RootCompiler(Compiler):
    library_type: type[JITCodeLibrary] = _RootLibrary

    def compile_extra(self, func: Callable[..., object]) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), func.__name__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _CalleeCompiler(_RootCompiler):
    library_type = _CalleeLibrary


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel has to be compiled, and not if all come from the cache."""

    class Announcer(event.Listener):
        announced = False

        def on_start(self, _: event.Event) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
