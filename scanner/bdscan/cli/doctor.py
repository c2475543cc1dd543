"""`bdscan doctor`."""

from typing import Any

from bdscan.cli.flags import with_settings
from bdscan.settings import parse_settings


@with_settings(["converter_python"])
def doctor(given: dict[str, Any]) -> int:
    """Show what works on this machine, and the command that mends the rest.

    Exit 0 if ONNX models can be scanned, otherwise 2.
    """
    from bdscan.diagnosis import diagnose

    checks = diagnose(parse_settings(given))
    for check in checks:
        print(f"{check.state:<8} {check.name:<12} {check.detail}")
        if check.remedy:
            print(f"{'':<21} {check.remedy}")
    return 2 * any(check.state == "broken" for check in checks)
