"""Take our gradient graph where it can be built, and otherwise torch."""

from importlib.util import find_spec

from bdscan.engines.base import Cost, Engine
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.gradient.table import NoGradient
from bdscan.graph.network import Network
from bdscan.settings import Settings


def choose_engine(
    network: Network, settings: Settings, device: str, cost: Cost
) -> tuple[Engine, str | None]:
    """The engine, and for the report the reason why, if it is a fallback."""
    has_torch = find_spec("torch") and find_spec("onnx2fx")
    note = None
    if settings.engine != "torch":
        engine = OrtEngine(network, device, settings.threads, cost)
        try:
            engine.prepare()
        except NoGradient as error:
            if settings.engine != "auto" or not has_torch:
                raise
            note = f"{error.cause}, so torch computed the gradients."
        else:
            return engine, None
    if not has_torch:
        raise ScanError(
            "--engine torch needs the `torch` extra. Run pip install '.[torch]' in the checkout."
        )
    from bdscan.engines.torch import TorchEngine

    engine = TorchEngine(network, device, settings.threads, cost)
    engine.prepare()
    return engine, note
