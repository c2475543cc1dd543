"""Take our gradient graph, else torch, else no gradient at all."""

from dataclasses import dataclass
from importlib.util import find_spec

from bdscan.engines import check
from bdscan.engines.base import Cost, Engine
from bdscan.engines.forward import ForwardEngine
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.gradient.table import NoGradient
from bdscan.graph.network import Network
from bdscan.settings import Settings
from bdscan.support.arrays import Floats
from bdscan.support.extras import how_to_install


@dataclass(frozen=True)
class Choice:
    engine: Engine
    why: str | None = None
    """Why it is a fallback."""
    fault: str | None = None
    """What is wrong with the gradient of an engine that the user insisted on."""


def _torch() -> type[OrtEngine] | None:
    if not (find_spec("torch") and find_spec("onnx2fx")):
        return None
    from bdscan.engines.torch import TorchEngine

    return TorchEngine


def choose_engine(
    network: Network, settings: Settings, device: str, cost: Cost, images: Floats
) -> Choice:
    """Each gradient is tried on `images` before it is trusted."""

    def make(kind: type[OrtEngine]) -> OrtEngine:
        return kind(network, device, settings.threads, cost)

    if settings.engine == "forward":
        return Choice(make(ForwardEngine), "--engine forward was asked for.")
    kind = _torch() if settings.engine == "torch" else OrtEngine
    if kind is None:
        raise ScanError(f"--engine torch needs torch and onnx2fx. {how_to_install('torch')}")
    engine = make(kind)
    if settings.engine != "auto":
        return Choice(engine, fault=check.fault(engine, images))
    try:
        if (cause := check.fault(engine, images)) is None:
            return Choice(engine)
    except NoGradient as error:
        cause = error.cause

    # Where the model itself has no slope, torch would find none either.
    if cause != check.FLAT and "TreeEnsemble" not in cause:
        if (kind := _torch()) is None:
            return Choice(make(ForwardEngine), f"{cause}. {how_to_install('torch')}")
        engine = make(kind)
        try:
            if check.fault(engine, images) is None:
                return Choice(engine, f"{cause}, so torch computed the gradients.")
        except ScanError:
            pass
        cause += ", and torch does no better"
    return Choice(make(ForwardEngine), f"{cause}.")
