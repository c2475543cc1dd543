"""The file as it was delivered, which a loaded model keeps for the proof."""

from dataclasses import dataclass

import onnx_ir as ir

_KEY = "bdscan.original"


@dataclass(frozen=True)
class Original:
    content: bytes
    """The file's own bytes, or with external data the same model with its weights inside."""
    doubts: tuple[str, ...] = ()

    def attach(self, model: ir.Model) -> None:
        model.meta[_KEY] = self

    @staticmethod
    def of(model: ir.Model) -> "Original":
        """A model that was never a file is its own original."""
        kept: Original | None = model.meta.get(_KEY)
        return kept or Original(ir.to_proto(model).SerializeToString())
