"""Numba's compiler with one change: loops may use 512-bit vectors where the processor has them.

LLVM stops at 256 bits unless each function asks for more. On other processors the request has no effect.
"""

import hashlib
import inspect
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, typed_passes

from requote.engine.numerics import claims
from requote.engine.numerics.widening import LaneLower


class _WideLower(LaneLower):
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


def fingerprint(value: object) -> str:
    """All that Numba freezes into a kernel: its code, and every constant and function of ours that this names."""
    function = getattr(value, "__wrapped__", None)
    if function is None:
        return repr(value.tolist() if isinstance(value, np.ndarray) else value)
    names, scope = function.__code__.co_names, function.__globals__
    modules = [scope[name] for name in names if inspect.ismodule(scope.get(name))]
    scopes = [scope, *(vars(module) for module in modules if module.__name__.startswith("requote."))]
    used = [each[name] for name in names for each in scopes if name in each and not inspect.ismodule(each[name])]
    return repr([_instructions(function.__code__), *map(fingerprint, used)])


def _instructions(code: CodeType) -> list[object]:
    return [
        code.co_code,
        code.co_names,
        *(_instructions(each) if inspect.iscode(each) else each for each in code.co_consts),
    ]


def compile_lazily(wrapper: Any, **options: Any) -> Any:
    """A Numba dispatcher, which compiles (or loads from its cache) when first called."""
    # The cache is filed by this name, and by itself notices changes to the kernel's own file alone.
    identity = (
        fingerprint(wrapper).encode() + Path(__file__).read_bytes() + Path(inspect.getfile(type(wrapper))).read_bytes()
    )
    function = wrapper.__wrapped__
    function.__qualname__ += "_" + hashlib.blake2b(identity, digest_size=6).hexdigest()
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Compiler}
    dispatcher = numba.njit(**options)(function)
    if folder := dispatcher.stats.cache_path:
        # The first looks in the cache, and only on a miss calls the second.
        dispatcher.compile = claims.claimed(Path(folder, f"{function.__qualname__}.lock"))(dispatcher.compile)
        dispatcher._compiler.compile = claims.compiling()(dispatcher._compiler.compile)
    return dispatcher
