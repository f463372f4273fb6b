"""Faults in a program that was lowered for a GPU: calls to the host, and rounding that is coarse or can vary."""

import math
import re
from collections.abc import Iterator

from jax.stages import Lowered
from jaxlib.mlir import ir

_ON_HOST = re.compile("callback|lapack|xla_cpu")
_ROUNDING = ("stablehlo.add", "stablehlo.subtract", "stablehlo.multiply")


def faults_of(lowered: Lowered) -> list[str]:
    """Each with the line of our code that it came from."""
    faults = []
    for operation in _operations(lowered.compiler_ir("stablehlo").operation):
        if operation.name in ("stablehlo.dot_general", "stablehlo.convolution") and _is_rounded(operation):
            faults.append(f"a product at reduced precision, from {_source(operation)}")
        if operation.name == "stablehlo.scatter" and _order_matters(operation):
            faults.append(f"floats that are scattered and added in any order, from {_source(operation)}")
        if operation.name == "stablehlo.custom_call" and _ON_HOST.search(str(operation.attributes["call_target_name"])):
            faults.append(f"a call to the host, from {_source(operation)}")
    return list(dict.fromkeys(faults))


def _operations(outer: ir.Operation) -> Iterator[ir.Operation]:
    for region in outer.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield inner.operation
                yield from _operations(inner.operation)


def _is_rounded(product: ir.Operation) -> bool:
    """Unless told otherwise, a card keeps ten bits of each single-precision factor."""
    is_single = any("f32" in str(factor.type) for factor in product.operands)
    precision = str(product.attributes["precision_config"]) if "precision_config" in product.attributes else ""
    return is_single and precision.count("HIGHEST") < 2


def _order_matters(scatter: ir.Operation) -> bool:
    """It does not for whole numbers, for a maximum, or if no two updates can meet."""
    table, indices = (ir.RankedTensorType(operand.type) for operand in scatter.operands[:2])
    rounds = any(inner.name in _ROUNDING for inner in _operations(scatter))
    is_unique = "unique_indices" in scatter.attributes and str(scatter.attributes["unique_indices"]) == "true"
    if isinstance(table.element_type, ir.IntegerType) or not rounds or is_unique:
        return False
    numbers = str(scatter.attributes["scatter_dimension_numbers"])
    batched = re.search(r"scatter_indices_batching_dims = \[(.*?)\]", numbers)
    of_one_index = re.search(r"index_vector_dim = (\d+)", numbers)
    apart = {int(of_one_index[1]) if of_one_index else 0, *map(int, batched[1].split(",") if batched else [])}
    return math.prod(size for axis, size in enumerate(indices.shape) if axis not in apart) > 1


def _source(operation: ir.Operation) -> str:
    found = re.search(r'jaxneuro[/\\]+([\w/\\]+\.py)":(\d+)', str(operation.location))
    return f"{found[1]}:{found[2]}" if found else "elsewhere"
