"""Compile the functions that a kernel calls only as far as LLVM's intermediate form.

numba optimises each function and makes machine code of it, then does both again in every caller.
Doing so once, for the whole kernel, spares a quarter of the compilation. It also leaves a single
version of each function, so that a fresh kernel and one from the cache give the same bits.
"""

from operator import attrgetter
from typing import Any

from numba.core import codegen, compiler
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import cpu_target


class _Unfinished(codegen.JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        # Callers may inline these functions and drop them. Here none may become machine code, or a
        # fresh kernel would call that unoptimised version in place of its own.
        linkages = {"linkonce_odr": self._for_callers, "available_externally": self._final_module}
        for linkage, module in linkages.items():
            for function in module.functions:
                if not function.is_declaration and function.linkage.name != "internal":
                    function.linkage = linkage

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


class _LinkOnly(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Unfinished(_CODEGEN, func.__name__)
        return super().compile_extra(func)


# No reference counts, and no entry points for Python or C.
_FLAGS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
OPTIONS: dict[str, Any] = _FLAGS | {"pipeline_class": _LinkOnly}

# A name that is gone must fail this import, while `compiled` can still do without the module.
_CODEGEN = cpu_target.target_context.codegen()
_NAMES = "_final_module", "_optimize_final_module", "_get_module_for_linking", "_ensure_finalized"
attrgetter(*_NAMES)(codegen.JITCodeLibrary(_CODEGEN, "empty"))
attrgetter(*_FLAGS)(CPUTargetOptions)
