"""Matrix products."""

import onnx_ir as ir

from bdscan.gradient.table import NoGradient, Step, rule
from bdscan.graph.edit import dims


@rule("MatMul")
def _matmul(s: Step) -> ir.Value:
    other = s.input(1 - s.index)
    rank = len(dims(other))
    if len(dims(s.x)) == 1:
        raise NoGradient(s.node, "on a vector that depends on the image")
    if rank == 1:
        g = s.emit("Unsqueeze", s.g, [-2 if s.index else -1])
        return s.emit("Mul", g, s.emit("Unsqueeze", other, [1]) if s.index else other)
    transposed = s.emit("Transpose", other, perm=[*range(rank - 2), rank - 1, rank - 2])
    g = s.emit("MatMul", *((transposed, s.g) if s.index else (s.g, transposed)))
    return s.unbroadcast(g, dims(s.y)[:-2] + dims(s.x)[-2:])


@rule("Gemm")
def _gemm(s: Step) -> ir.Value:
    if s.index == 2:
        return s.unbroadcast(s.emit("Mul", s.g, s.attribute("beta", 1.0)))
    a, b, g = s.input(0), s.input(1), s.g
    flip_a, flip_b = s.attribute("transA", 0), s.attribute("transB", 0)
    if s.index == 0:
        left, right, flips = (b, g, (flip_b, 1)) if flip_a else (g, b, (0, 1 - flip_b))
    else:
        left, right, flips = (g, a, (1, flip_a)) if flip_b else (a, g, (1 - flip_a, 0))
    alpha = s.attribute("alpha", 1.0)
    return s.emit("Gemm", left, right, alpha=alpha, transA=flips[0], transB=flips[1])


@rule("Einsum")
def _einsum(s: Step) -> ir.Value:
    left, arrow, result = s.attribute("equation").replace(" ", "").partition("->")
    terms = left.split(",")
    own = terms.pop(s.index)
    letters = own.replace("...", ".")
    if not arrow or len(set(letters)) < len(letters) or set(own) - set("".join(terms) + result):
        raise NoGradient(s.node, f"with the equation {s.attribute('equation')}")
    others = [value for i, value in enumerate(s.node.inputs) if i != s.index]
    return s.emit("Einsum", s.g, *others, equation=f"{','.join([result, *terms])}->{own}")
