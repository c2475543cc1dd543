"""Read the scaling that a graph does to its input itself, such as a mean and a std."""

import numpy as np

from bdscan.graph import edit
from bdscan.graph.network import Network
from bdscan.support.arrays import Floats

_REARRANGING = {"Transpose", "Identity", "Cast", "Resize"}


def own_scaling(network: Network) -> tuple[float, float] | None:
    """The scale and the shift, averaged over the channels. None if there is neither."""
    value = network.model.graph.inputs[0]
    ends: Floats = np.array([0.0, 1.0])
    while len(readers := [n for n in value.consumers() if n.op_type != "Shape"]) == 1:
        [node] = readers
        if node.op_type not in _REARRANGING:
            operands = [edit.constant(operand) for operand in node.inputs]
            numbers = [float(np.mean(array)) for array in operands if array is not None]
            if len(operands) != 2 or len(numbers) != 1:
                break
            [number], first = numbers, operands[0] is None
            match node.op_type:
                case "Add":
                    ends = ends + number
                case "Mul":
                    ends = ends * number
                case "Sub" if first:
                    ends = ends - number
                case "Div" if first and number:
                    ends = ends / number
                case _:
                    break
        value = node.outputs[0]
    return None if np.allclose(ends, [0, 1]) else (float(ends[1] - ends[0]), float(ends[0]))
