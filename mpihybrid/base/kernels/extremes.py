"""A minimum and a maximum that LLVM vectorizes in loops, as it does not Python's. They must never see a NaN."""

from typing import Any

from llvmlite import ir
from numba import float64
from numba.extending import intrinsic


def _llvm_function(name: str) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        function = builder.module.declare_intrinsic(name, [double], ir.FunctionType(double, [double] * 2))
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return float64(float64, float64), build


@intrinsic
def smaller(context: Any, first: Any, second: Any) -> Any:
    return _llvm_function("llvm.minnum")


@intrinsic
def larger(context: Any, first: Any, second: Any) -> Any:
    return _llvm_function("llvm.maxnum")
