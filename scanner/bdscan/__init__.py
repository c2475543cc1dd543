"""Find backdoors in image classifiers from the model and a few clean images.

The names below are the public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bdscan.defence.guard import Guard
    from bdscan.errors import ScanError
    from bdscan.report.model import Finding, Report
    from bdscan.scanning.scan import scan
    from bdscan.settings import Settings

__all__ = ["Finding", "Guard", "Report", "ScanError", "Settings", "scan"]

_HOMES = {
    "Finding": "report.model",
    "Guard": "defence.guard",
    "Report": "report.model",
    "ScanError": "errors",
    "Settings": "settings",
    "scan": "scanning.scan",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `bdscan --help` does not wait for onnxruntime and scipy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'bdscan' has no attribute {name!r}")
    return getattr(import_module(f"bdscan.{_HOMES[name]}"), name)
