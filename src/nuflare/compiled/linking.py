"""Build machine code once for each kernel, and never for the functions inside it.

Numba optimises every function and turns it into machine code, first alone and then again within each of its callers.
Here a function stays LLVM text until a kernel takes it in. A kernel that calls another kernel calls its machine code.

That needs Numba's private names. With a version that is not known to have them, Numba builds in its own, slower way.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import llvmlite.binding as llvm
import numba
from numba.core.codegen import CodeLibrary, JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target

_TESTED_VERSIONS = (0, 61), (0, 68)
_NEEDED = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")
# For closures, comprehensions and fused array expressions. Looking for them takes a tenth of the front end's time.
_UNUSED_PASSES = ("InlineClosureLikes", "NopythonRewrites")


def can_link_once() -> bool:
    """Return whether this Numba has the private names that `LateLibrary` relies on."""
    oldest, newest = _TESTED_VERSIONS
    return oldest <= numba.version_info.short <= newest and all(hasattr(JITCodeLibrary, name) for name in _NEEDED)


class _NoMachineCode:
    """Stands in for the code generator of a function that has no machine code, and so no place for its environment."""

    def set_env(self, name: str, environment: object) -> None:
        """Do nothing."""


class LateLibrary(JITCodeLibrary):
    """The code of one function. It is built only when Python asks for its address."""

    def __init__(self, codegen: JITCPUCodegen, name: str) -> None:
        super().__init__(codegen, name)
        self.is_built = False
        self.symbols: tuple[str, str] | None = None  # of a kernel: in this process, and in every process
        self.called_kernels: list[LateLibrary] = []
        self.identity: object = None  # of a kernel, by which its callers find it in the cache

    @property
    def codegen(self) -> JITCPUCodegen | _NoMachineCode:
        return self._codegen if self.is_built else _NoMachineCode()

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def _callees(self) -> list[CodeLibrary]:
        """Return all that this function calls, however indirectly, but nothing from within other kernels."""
        found: dict[CodeLibrary, None] = {}
        waiting = list(self._linking_libraries)
        while waiting:
            if (library := waiting.pop()) not in found:
                found[library] = None
                if isinstance(library, LateLibrary) and not library.is_built:
                    waiting += library._linking_libraries
        return list(found)

    def _link_callees(self) -> None:
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        for library in self._callees():
            if isinstance(library, LateLibrary) and library.symbols:
                self.called_kernels.append(library)
            elif isinstance(library, LateLibrary) and not library.is_built:
                module.link_in(library._final_module, preserve=True)
            else:
                module.link_in(library._get_module_for_linking(), preserve=True)
        lasting = dict(library.symbols for library in self.called_kernels if library.symbols)
        for function in module.functions:
            if function.is_declaration and function.name in lasting:
                function.name = lasting[function.name]
            elif not function.is_declaration and function.name not in own:
                function.linkage = "internal"  # so that LLVM drops it once it is inlined

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        """Return the code with all that it calls, for a caller that Numba builds in its own way, such as a user's."""
        module = super()._get_module_for_linking().clone()
        for library in () if self.is_built else set(self._linking_libraries):
            module.link_in(library._get_module_for_linking(), preserve=True)
        return module

    def _finalize_final_module(self) -> None:
        self.is_built = True
        super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        if not self.is_built:
            if not any(function.name == name for function in self._final_module.functions):
                return 0  # as Numba returns for a function that Python cannot call
            self._link_callees()
            self._optimize_final_module()
            self._finalize_final_module()
        return super().get_pointer_to_function(name)

    def export(self, own_symbol: str, lasting_symbol: str, identity: object) -> None:
        """Let other kernels call this one under a name that is the same in every process."""
        llvm.add_symbol(lasting_symbol, self.get_pointer_to_function(own_symbol))
        self.symbols = own_symbol, lasting_symbol
        self.identity = identity


@contextmanager
def linking_once() -> Iterator[None]:
    """Make all that is compiled or loaded meanwhile a `LateLibrary`. The caller holds Numba's lock."""
    codegen = cpu_target.target_context.codegen()
    before = codegen._library_class
    codegen._library_class = LateLibrary if can_link_once() else before
    try:
        yield
    finally:
        codegen._library_class = before


class KernelCompiler(Compiler):
    """Numba's compiler, with `LateLibrary` and without the passes for features that no kernel uses."""

    def define_pipelines(self) -> list[PassManager]:
        pipelines = super().define_pipelines()
        for pipeline in pipelines if can_link_once() else ():
            pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _UNUSED_PASSES]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        with linking_once():
            return super().compile_extra(function)
