"""How numba turns a kernel and its callees into one piece of machine code.

Left alone, numba optimises and assembles every function, and then does both again in each caller.
Here a callee is only translated, and the kernel that Python calls is optimised once, as a whole.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite.binding import Linkage
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

_OWN_SYMBOLS = ("_ZN4rmbc", "_ZN11competitors")
_ARRAY_MAKERS = {"empty", "linalg"}


class _Callee(JITCodeLibrary):
    """Unoptimised code, to be linked into kernels."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def with_callees(self) -> list[Any]:
        """Give this library and all that it needs, callers first."""
        found = [self]
        for library in self._linking_libraries:
            found += library.with_callees() if isinstance(library, _Callee) else [library]
        return found


class _Whole(JITCodeLibrary):
    """A kernel with private copies of its callees.

    A callee's sums can be ordered differently in each kernel, and with shared names a process
    would run whichever copy it loaded first. A result's last digits would depend on that.
    """

    _optimize_functions = _Callee._optimize_functions

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith(_OWN_SYMBOLS):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class KernelCompiler(compiler.Compiler):
    """Compiles a function that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        """Compile into a library that can be cached."""
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _BorrowerCompiler(compiler.Compiler):
    """Counting references to arrays is much of the code, and only their maker needs to."""

    def compile_extra(self, function: Any) -> Any:
        self.state.targetctx = self.state.targetctx.subtarget(enable_nrt=False)
        return super().compile_extra(function)


def register_callee(function: Callable[..., Any], **options: Any) -> Any:
    """Let compiled code call `function`, with positional arguments; give its numba type."""

    @functools.cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        typing, target = cpu_target.typing_context, cpu_target.target_context
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), {"nopython": True, **options})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _Callee(target.codegen(), function.__qualname__)
        borrows = _ARRAY_MAKERS.isdisjoint(function.__code__.co_names)
        pipeline = _BorrowerCompiler if borrows else compiler.Compiler
        return compiler.compile_extra(
            typing, target, function, arguments, None, flags, {}, library, pipeline
        )

    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            plain = tuple(map(types.unliteral, arguments))
            return signature(translated(plain).signature.return_type, *plain)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, called: Any, values: Any) -> Any:
        callee = translated(called.args)
        context.add_linking_libs(callee.library.with_callees())
        return context.call_internal(builder, callee.fndesc, called, values)

    Typing.key = staticmethod(function)
    kind = types.Function(Typing)
    infer_global(function, kind)
    return kind
