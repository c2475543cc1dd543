"""Real servers for tests, on loopback."""

import contextlib
import functools
import os
import shutil
import socket
import subprocess
import sys
import time

import psutil
import pytest

_INSIDE = "TESTS_ON_LOOPBACK_ONLY"
_UNSHARE = [
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "-",
]


def loopback_only(test):
    """Run the test again in a network namespace that has no other interface.

    Dask finds its own address by opening a socket towards a public one.
    """

    @functools.wraps(test)
    def wrapper(*arguments, **named):
        if os.environ.get(_INSIDE):
            return test(*arguments, **named)
        if not shutil.which("unshare") or subprocess.run([*_UNSHARE, "true"]).returncode:
            pytest.skip("no network namespace can be made; it needs Linux, unshare and ip")
        name = f"{test.__code__.co_filename}::{test.__name__}"
        command = [*_UNSHARE, sys.executable, "-m", "pytest", "-p", "no:cacheprovider", name]
        done = subprocess.run(
            command, env=os.environ | {_INSIDE: "1"}, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "1 passed" in done.stdout

    return wrapper


def until(condition):
    """The deadline only ends a test that would hang."""
    deadline = time.monotonic() + 180
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(*arguments, **options):
    """`python -m ...`, ended afterwards with all that it started."""
    process = psutil.Popen([sys.executable, "-m", *map(str, arguments)], **options)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in (*process.children(recursive=True), process):
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()
