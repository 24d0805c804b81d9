"""Tells LLVM to take 16 paths at a time in each loop over `vectormath.lanes`.

Left alone it takes one vector of the loop's widest type. A long chain of dependent operations, such as a polynomial,
then leaves the processor waiting, and single-precision vectors are half empty. The hint is only ever a hint.
"""

from functools import cached_property
from typing import Any

from llvmlite import ir as llvm  # type: ignore[import-untyped]
from numba.core import ir, lowering

from requote.engine.numerics.arrays import LANES


class LaneLower(lowering.Lower):  # type: ignore[misc]
    """Numba's translation to LLVM, with the hint on the jump that closes each such loop."""

    @cached_property
    def _lines(self) -> set[int]:
        values = (each.value for block in self.blocks.values() for each in block.find_insts(ir.Assign))
        return {value.loc.line for value in values if isinstance(value, ir.Global) and value.name == "lanes"}

    def lower_inst(self, statement: Any) -> None:
        backwards = isinstance(statement, ir.Jump) and self.blkmap[statement.target].is_terminated
        super().lower_inst(statement)
        if backwards and self.blocks[statement.target].terminator.loc.line in self._lines:
            width = self.module.add_metadata(["llvm.loop.vectorize.width", llvm.IntType(32)(LANES)])
            once = self.module.add_metadata(["llvm.loop.interleave.count", llvm.IntType(32)(1)])
            loop = llvm.MDValue(self.module, [], str(len(self.module.metadata)))
            loop.operands = (loop, width, once)  # a loop's description starts with itself
            self.builder.block.terminator.set_metadata("llvm.loop", loop)
