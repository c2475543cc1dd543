"""The table of families, by which a stored trigger finds its own."""

from bdscan.triggers.additive import Additive, Inner
from bdscan.triggers.base import Trigger
from bdscan.triggers.mix import Mix
from bdscan.triggers.patch import Patch
from bdscan.triggers.picture import Picture
from bdscan.triggers.tone import Tone
from bdscan.triggers.warp import Warp
from bdscan.triggers.wave import Wave

FAMILIES: list[type[Trigger]] = [Additive, Inner, Patch, Picture, Wave, Warp, Tone, Mix]
