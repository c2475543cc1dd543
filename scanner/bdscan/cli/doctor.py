"""`bdscan doctor`."""

from typing import Any

from bdscan.cli.flags import with_settings
from bdscan.gate.configuration import configure


@with_settings(["converter_python", "config"])
def doctor(given: dict[str, Any]) -> int:
    """Show what works on this machine, and the command that mends the rest.

    Exit 0 if ONNX models can be scanned, otherwise 2.
    """
    from bdscan.cli.diagnosis import diagnose

    checks = diagnose(configure(given).settings)
    for check in checks:
        print(f"{check.state:<8} {check.name:<12} {check.detail}")
        if check.remedy:
            print(f"{'':<21} {check.remedy}")
    return 2 * any(check.state == "broken" for check in checks)
