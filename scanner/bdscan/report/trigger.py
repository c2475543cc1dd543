"""A recovered trigger as reports and trigger files hold it."""

import base64
import io

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from bdscan.errors import ScanError
from bdscan.support.arrays import Floats
from bdscan.triggers import base
from bdscan.triggers.additive import Additive, Inner
from bdscan.triggers.families import FAMILIES
from bdscan.triggers.patch import Patch

# A file of version 1 is a mask and a pattern, and nothing else. Version 2 adds a family and its
# parameters, and is written only where version 1 cannot hold the trigger.
_OVERLAY, _FAMILY = 1, 2
_PARAMETER = "parameter_"


def _encoded(**arrays: object) -> str:
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
    return base64.b64encode(file.getvalue()).decode()


class Trigger(BaseModel):
    """`apply` stamps it on images."""

    model_config = ConfigDict(frozen=True)

    kind: str
    """Its family: additive, patch, picture, wave, warp, tone, mix or inner."""
    size: float
    """In the family's unit, such as the L2 norm of an additive trigger or a patch's pixels."""
    exact: bool = True
    """Whether `arrays()` is the trigger itself, and not merely the nearest mask and pattern."""
    npz: str = Field(repr=False)
    """The trigger file, in base64."""

    @classmethod
    def inner(cls, add: Floats) -> "Trigger":
        """One that is added to an inner layer, and has that layer's shape."""
        return cls.of(np.zeros_like(add), add).model_copy(update={"kind": "inner"})

    @classmethod
    def of(cls, mask: Floats, add: Floats) -> "Trigger":
        npz = _encoded(version=_OVERLAY, mask=np.broadcast_to(mask, add.shape), add=add)
        if mask.any():
            return cls(kind="patch", size=float(mask.sum()), npz=npz)
        return cls(kind="additive", size=float(np.linalg.norm(add)), npz=npz)

    @classmethod
    def recovered(cls, trigger: base.Trigger, examples: Floats) -> "Trigger":
        """`examples` are the NCHW images on which the nearest mask and pattern are fitted."""
        if isinstance(trigger, Inner):
            return cls.inner(trigger.add[0])
        mask, add = (a.transpose(1, 2, 0).astype(np.float32) for a in trigger.overlay(examples))
        if isinstance(trigger, Additive | Patch):
            return cls.of(mask, add)
        own = {_PARAMETER + name: array for name, array in trigger[0].arrays().items()}
        mask = np.broadcast_to(mask, add.shape)
        npz = _encoded(version=_FAMILY, family=trigger.kind, mask=mask, add=add, **own)
        return cls(kind=trigger.kind, size=float(trigger.size()[0]), exact=trigger.exact, npz=npz)

    @classmethod
    def read(cls, content: bytes) -> "Trigger":
        """From a trigger file of any version."""
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as stored:
                if "family" not in stored:
                    return cls.of(stored["mask"][..., :1], stored["add"])
                kind = str(stored["family"])
            npz = base64.b64encode(content).decode()
            found = cls(kind=kind, size=0, npz=npz).parameters()
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise ScanError("That is no trigger file. Pass one that --artifacts saved.") from error
        return cls(kind=kind, size=float(found.size()[0]), exact=found.exact, npz=npz)

    def file(self) -> bytes:
        return base64.b64decode(self.npz)

    def arrays(self) -> tuple[Floats, Floats]:
        """`mask` and `add` of `clip(x * (1 - mask) + add, 0, 1)`, on HWC pixels in 0..1.

        Unless the trigger is `exact` they are only the nearest ones, and may not work.
        """
        with np.load(io.BytesIO(self.file()), allow_pickle=False) as stored:
            return stored["mask"], stored["add"]

    def parameters(self) -> base.Trigger:
        """As searches and defences hold it. Not a part of the public API."""
        with np.load(io.BytesIO(self.file()), allow_pickle=False) as stored:
            own = {
                n.removeprefix(_PARAMETER): stored[n] for n in stored if n.startswith(_PARAMETER)
            }
        if own:
            for family in FAMILIES:
                if family.kind == self.kind:
                    return family(**own)
            raise ScanError(f"This bdscan knows no {self.kind!r} triggers. Install a later one.")
        mask, add = self.arrays()
        if self.kind == "inner":
            return Inner(add[None])
        mask, add = mask.transpose(2, 0, 1)[:1], add.transpose(2, 0, 1)
        return Patch.of(mask, add) if self.kind == "patch" else Additive(add[None])

    def describe(self) -> str:
        """What it is, as a phrase."""
        return self.parameters().describe()

    def apply(self, pixels: Floats) -> Floats:
        """Stamp images [..., height, width, channels] with pixels in 0..1, at the model's size."""
        x, shape = np.asarray(pixels, np.float32), self.arrays()[1].shape
        if self.kind == "inner" or x.shape[-3:] != shape or x.max(initial=0) > 1.5:
            raise ScanError(
                "This trigger is added to an inner layer, and cannot be stamped on an image."
                if self.kind == "inner"
                else f"The trigger is for images of shape {shape}, with pixels in 0..1. Pass those."
            )
        stamped = self.parameters().stamp(x.reshape(1, -1, *shape).transpose(0, 1, 4, 2, 3))
        return np.asarray(stamped[0].transpose(0, 2, 3, 1).reshape(x.shape).clip(0, 1), np.float32)

    def picture(self) -> Floats:
        """How it looks, as height x width x channels in 0..1."""
        shape = self.arrays()[1].shape
        return self.parameters().picture((shape[-1], *shape[:-1])).transpose(1, 2, 0)
