"""A recovered trigger as reports hold it."""

import base64
import io
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from bdscan.support.arrays import Floats

TRIGGER_VERSION = 1


class Trigger(BaseModel):
    """Stamp it with `clip(x * (1 - mask) + add, 0, 1)` on HWC pixels in 0..1."""

    model_config = ConfigDict(frozen=True)

    kind: Literal["additive", "patch", "inner"]
    size: float
    """The L2 norm of an additive trigger, or the pixels that a patch covers."""
    npz: str = Field(repr=False)
    """The trigger file, in base64."""

    @classmethod
    def inner(cls, add: Floats) -> "Trigger":
        """One that is added to an inner layer, and has that layer's shape."""
        return cls.of(np.zeros_like(add), add).model_copy(update={"kind": "inner"})

    @classmethod
    def of(cls, mask: Floats, add: Floats) -> "Trigger":
        file = io.BytesIO()
        whole = np.broadcast_to(mask, add.shape)
        np.savez_compressed(file, version=TRIGGER_VERSION, mask=whole, add=add)
        npz = base64.b64encode(file.getvalue()).decode()
        if mask.any():
            return cls(kind="patch", size=float(mask.sum()), npz=npz)
        return cls(kind="additive", size=float(np.linalg.norm(add)), npz=npz)

    def file(self) -> bytes:
        return base64.b64decode(self.npz)

    def arrays(self) -> tuple[Floats, Floats]:
        """`mask` and `add`, both float32 and height x width x channels."""
        with np.load(io.BytesIO(self.file()), allow_pickle=False) as stored:
            return stored["mask"], stored["add"]

    def describe(self) -> str:
        """What it is, as a phrase."""
        return {
            "patch": f"a patch of about {self.size:.0f} pixel{'s' * (round(self.size) != 1)}",
            "additive": f"a pattern added to the image, L2 norm {self.size:.2g} on pixels in 0..1",
            "inner": f"a pattern added to an inner layer, L2 norm {self.size:.2g}",
        }[self.kind]

    def apply(self, pixels: Floats) -> Floats:
        """Stamp images [..., height, width, channels] with pixels in 0..1."""
        mask, add = self.arrays()
        return np.asarray(np.clip(pixels * (1 - mask) + add, 0, 1))

    def picture(self) -> Floats:
        """How it looks, as height x width x channels in 0..1."""
        mask, add = self.arrays()
        if self.kind == "inner":  # its channels, one below the other
            add, mask = add.reshape(-1, add.shape[-1], 1), np.zeros(1)
        if self.kind != "patch":
            add = add * 0.5 / max(float(np.abs(add).max()), 1e-12)
        return np.asarray(0.5 * (1 - mask) + add)
