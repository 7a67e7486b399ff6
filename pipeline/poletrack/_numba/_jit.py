"""The decorators that compile kernels, and changes to numba that make compilation faster.

numba normally generates machine code for every function, and optimises the function again inside
each of its callers. For a deep call tree, that takes minutes. Here, only a *root*, which is a
kernel called from Python, becomes machine code. Its *callees*, the kernels that it calls directly
or indirectly, are only translated to LLVM IR. They are linked into the root, and optimised there
once.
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
    """Compile `function` with numba on first use, and cache the result on disk if possible.

    Fast math is off. A kernel is optimised separately inside each of its callers, and with fast
    math those copies would round differently.
    """
    return cast(_Function, _Root(function, allocates=True))


def lean_kernel(function: _Function) -> _Function:
    """Compile `function` like `kernel`, but without reference counting.

    That makes it faster to call and to compile. The function must not allocate or return an array,
    or call a kernel that returns an array.
    """
    return cast(_Function, _Root(function, allocates=False))


class _Root(CPUDispatcher):
    """The dispatcher for calls to a kernel from Python. Other kernels call a `_Callee`."""

    def __init__(self, function: Callable[..., object], *, allocates: bool) -> None:
        super().__init__(function, {}, _OPTIONS | {"_nrt": allocates}, _RootCompiler)
        self._cache = KernelCache(function)

    def compile(self, sig: Any) -> Any:
        # Compiling creates millions of long-lived objects, which the garbage collector would scan
        # repeatedly without freeing them.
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
    """The dispatcher for calls to a kernel from other kernels. It produces no machine code."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Drop literal types, or numba would compile the kernel again for each constant argument.
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _CalleeLibrary(JITCodeLibrary):
    """The unoptimised LLVM IR of one kernel. The kernels that it calls are declared, not linked."""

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
        """A stub that ignores numba's request to record the function's globals in machine code.

        A kernel that is called from another kernel has no machine code of its own.
        """
        return SimpleNamespace(set_env=lambda name, environment: None)


class _RootLibrary(JITCodeLibrary):
    """The machine code of a kernel called from Python, with all the kernels it calls linked in."""

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        if library not in self._linking_libraries:
            super().add_linking_library(library)
            for callee in getattr(library, "callees", ()):
                self.add_linking_library(callee)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        # numba would first run a lighter optimisation pipeline, which takes 50% more time and gains
        # nothing.
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> binding.ModuleRef:
        """Return an LLVM module of empty functions with the same names as this library's functions.

        No other code links against this library, so the cache needs only those names and not the
        IR.
        """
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
    """Call `announce` when the ``with`` block first compiles a kernel.

    It is not called if every kernel is loaded from the cache.
    """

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
