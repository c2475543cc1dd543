"""Take our gradient graph, else torch, else no gradient at all."""

from dataclasses import dataclass
from importlib.util import find_spec

from bdscan.engines import check
from bdscan.engines.base import Cost
from bdscan.engines.forward import ForwardEngine
from bdscan.engines.ort import GradientLost, OrtEngine
from bdscan.errors import ScanError, first_line
from bdscan.graph.network import Network
from bdscan.settings import Settings
from bdscan.support.arrays import Floats
from bdscan.support.extras import how_to_install

__all__ = ["Choice", "GradientLost", "choose_engine"]


@dataclass(frozen=True)
class Choice:
    engine: OrtEngine
    fault: str | None = None
    """What is wrong with the gradient of an engine that the user insisted on."""

    @property
    def why(self) -> str | None:
        """Why the engine is a fallback, which it can become in the middle of a scan."""
        return self.engine.why


def _torch() -> type[OrtEngine]:
    if not (find_spec("torch") and find_spec("onnx2fx")):
        raise ScanError(how_to_install("torch"))
    try:
        from bdscan.engines.torch import TorchEngine
    except Exception as error:
        raise ScanError(f"torch does not load ({first_line(error)}). Install it again.") from error
    return TorchEngine


def choose_engine(
    network: Network, settings: Settings, device: str, cost: Cost, images: Floats
) -> Choice:
    """Each gradient is tried on `images` before it is trusted."""

    def make(kind: type[OrtEngine], why: str | None = None) -> OrtEngine:
        engine = kind(network, device, settings.threads, cost)
        engine.why = why
        return engine

    def fault(engine: OrtEngine) -> str | None:
        try:
            return check.fault(engine, images)
        except Exception as error:
            return engine.cause_of(error)

    def after_our_graph(cause: str) -> OrtEngine:
        # Where the model itself has no slope, torch would find none either.
        if cause == check.FLAT or "TreeEnsemble" in cause:
            return make(ForwardEngine, f"{cause}.")
        try:
            engine = make(_torch(), f"{cause}, so torch computed the gradients.")
        except ScanError as absent:
            return make(ForwardEngine, f"{cause}. {absent}")
        if fault(engine):
            return make(ForwardEngine, f"{cause}, and torch does no better.")
        engine.successor = lambda later: make(ForwardEngine, f"{cause}. {later}.")
        return engine

    if settings.engine == "forward":
        return Choice(make(ForwardEngine, "--engine forward was asked for."))
    try:
        engine = make(_torch() if settings.engine == "torch" else OrtEngine)
    except ScanError as absent:
        raise ScanError(f"--engine torch needs torch and onnx2fx. {absent}") from absent
    if settings.engine != "auto":
        return Choice(engine, check.fault(engine, images))
    if cause := fault(engine):
        return Choice(after_our_graph(cause))
    engine.successor = after_our_graph
    return Choice(engine)
