"""Numba's compiler with one change: loops may use 512-bit vectors where the processor has them.

LLVM stops at 256 bits unless each function asks for more. On other processors the request has no effect.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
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


@cache
def _inlined_sources() -> str:
    """A digest of the files whose functions become part of other files' kernels."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.blake2b(b"".join(source for source in sources if b"@inline" in source), digest_size=6).hexdigest()


def compile_lazily(function: Callable[..., Any], **options: Any) -> Any:
    """A Numba dispatcher, which compiles (or loads from its cache) when first called."""
    # The cache is filed by this name, and by itself notices changes to the kernel's own file alone.
    function.__qualname__ += f"_{_inlined_sources()}"
    return numba.njit(nogil=True, error_model="numpy", pipeline_class=_Compiler, **options)(function)
