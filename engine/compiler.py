"""Numba's compiler with one change: loops may use 512-bit vectors where the processor has them.

LLVM stops at 256 bits unless each function asks for more. On other processors the request has no effect.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import compiler, compiler_machinery, lowering, typed_passes


class _WideLower(lowering.Lower):  # type: ignore[misc]
    def pre_lower(self) -> None:
        super().pre_lower()
        # llvmlite's own `add` knows no attribute that takes a value.
        set.add(self.builder.function.attributes, '"prefer-vector-width"="512"')


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _WideLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "requote_wide_lowering"
    lowering_class = _WideLower


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_WideLowering if step is typed_passes.NativeLowering else step, name) for step, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def compile_lazily(function: Callable[..., Any], **options: Any) -> Any:
    """A Numba dispatcher, which compiles (or loads from its cache) when first called."""
    return numba.njit(nogil=True, error_model="numpy", pipeline_class=_Compiler, **options)(function)
