"""The versions of the packages in the converters' environment, for `bdscan doctor`."""

from __future__ import annotations

import re
from importlib import metadata

from bdscan_converters.job import Job


def run(job: Job) -> dict[str, str]:
    found = ((package.metadata["Name"], package.version) for package in metadata.distributions())
    return {re.sub(r"[-_.]+", "-", name).lower(): version for name, version in found if name}
