"""Confine a process with Linux's Landlock: a second wall, should a model take over what opens it.

Run as a program, this file confines itself and becomes another one. So it imports nothing of
bdscan, and the other program needs no binding.
"""

import contextlib
import json
import os
import re
import shutil
import site
import stat
import subprocess
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

SWITCH = "BDSCAN_UNCONFINED"

_SYSTEM = "/usr /bin /sbin /lib /lib32 /lib64 /nix/store /gnu/store /proc /sys".split()
_SYSTEM += "/dev/random /dev/urandom /dev/zero /etc/ld.so.cache /etc/localtime".split()
_SYSTEM += "/etc/passwd /etc/group /etc/nsswitch.conf /etc/mime.types /etc/os-release".split()
_SYSTEM += "/etc/ssl/certs /etc/ssl/openssl.cnf /etc/pki/tls/certs /etc/crypto-policies".split()
_GPU_DEVICES = ("nvidia*", "nvhost*", "nvgpu", "nvmap", "dxg", "dri")
# Libraries keep their own files under these, and some fail if they cannot.
_HOMES = "HOME TMPDIR XDG_CACHE_HOME XDG_CONFIG_HOME HF_HOME HF_MODULES_CACHE TORCH_HOME".split()
_HOMES += "KERAS_HOME TORCHINDUCTOR_CACHE_DIR MPLCONFIGDIR CUDA_CACHE_PATH".split()
_SECRET = re.compile(r"(^|_)(TOKEN|SECRET|PASSWORD|PASSWD|KEY|CREDENTIALS?|PAT|JWT)(_|$)", re.I)
# By the version of Landlock that closes it, what an older one leaves open.
_GAPS = ((3, "emptying files"), (4, "TCP"), (6, "signals"), (9, "Unix sockets"), (10, "UDP"))
# setuptools keeps editable packages off sys.path, in a finder's table.
_WHERE_PYTHON_LIVES = """
import json, sys
finders = [module for name, module in sys.modules.items() if name.startswith("__editable__")]
editable = [path for module in finders for path in getattr(module, "MAPPING", {}).values()]
print(json.dumps([sys.prefix, sys.base_prefix, *filter(None, sys.path), *editable]))
"""


def status() -> tuple[bool, str]:
    """Whether processes can be confined here, and with what gaps or why not."""
    if os.environ.get(SWITCH, "").lower() not in ("", "0", "false", "no"):
        return False, f"{SWITCH} is set."
    if sys.platform != "linux":
        return False, "Only Linux has Landlock."
    try:
        import landlockpy

        abi = landlockpy.abi_version()
    except ImportError:
        return False, "The package landlockpy is not installed."
    except OSError:
        abi = 0
    if not abi:
        return False, "This kernel has no Landlock, or a container's filter hides it."
    gaps = " or ".join(", ".join(gap for closed, gap in _GAPS if abi < closed).rsplit(", ", 1))
    return True, f"Landlock ABI {abi}" + f", which does not restrict {gaps}" * bool(gaps) + "."


@cache
def python_folders(executable: str) -> list[Path]:
    """Where an interpreter keeps itself and its packages."""
    try:
        asked = [executable, "-c", _WHERE_PYTHON_LIVES]
        said = subprocess.run(asked, cwd="/usr", capture_output=True, timeout=60, check=True).stdout
        return [Path(executable), *map(Path, json.loads(said.splitlines()[-1]))]
    except (OSError, subprocess.SubprocessError, ValueError, IndexError):
        return [Path(executable)]  # it will fail again when it is used, and that is reported


def _libraries() -> list[Path]:
    """Folders of shared libraries outside the system's own, such as CUDA's."""
    names = os.environ.get("LD_LIBRARY_PATH", "").split(":")
    for file in Path("/etc/ld.so.conf.d").glob("*.conf"):
        with contextlib.suppress(OSError, ValueError):
            names += file.read_text().splitlines()
    return [Path(name.strip()) for name in names if name.startswith("/")]


def _gpu_paths() -> list[Path]:
    if not Path("/dev/nvidia-uvm").exists() and (helper := shutil.which("nvidia-modprobe")):
        # CUDA would have this setuid program make the device, which no confined process can.
        subprocess.run([helper, "-u", "-c=0"], capture_output=True)
    # CUDA names its threads, through /proc. A rule there lasts only while the folder is open.
    os.open(threads := Path("/proc/self/task"), os.O_PATH | os.O_CLOEXEC)
    return [threads, *(path for name in _GPU_DEVICES for path in Path("/dev").glob(name))]


def confine(
    reads: Iterable[Path],
    scratch: Path,
    writes: Iterable[Path] = (),
    *,
    lists: Iterable[Path] = (),
    gpu: bool = False,
) -> tuple[bool, str]:
    """Confine this process and its future children for good. Returns what `status` does.

    It may read `reads`, the system's programs and this Python, see the names in `lists`, and write
    `scratch` and `writes`. Landlock binds one thread, so call this before any other has started.
    """
    if not (state := status())[0]:
        return state
    from landlockpy import AccessFS, Ruleset, Scope

    read = AccessFS.READ_FILE | AccessFS.READ_DIR | AccessFS.EXECUTE
    device = read | AccessFS.WRITE_FILE | AccessFS.TRUNCATE | AccessFS.IOCTL_DEV
    write = ~(AccessFS.MAKE_CHAR | AccessFS.MAKE_BLOCK | AccessFS.IOCTL_DEV)
    own = [*map(Path, _SYSTEM), *_libraries(), *python_folders(sys.executable)]
    rules = (
        ([*own, Path(__file__).parents[1], *reads], read),
        (lists, AccessFS.READ_DIR),
        ([Path(os.devnull), *(_gpu_paths() if gpu else [])], device),
        ([scratch, *writes], write),
    )
    try:
        with Ruleset(scoped=Scope.SIGNAL | Scope.ABSTRACT_UNIX_SOCKET) as ruleset:
            for paths, rights in rules:
                for path in paths:
                    with contextlib.suppress(OSError, ValueError):  # absent, so nothing to grant
                        is_folder = stat.S_ISDIR(path.stat().st_mode)
                        of_files = device & ~AccessFS.READ_DIR
                        ruleset.allow_path(path, rights if is_folder else rights & of_files)
            ruleset.restrict()
    except OSError as error:
        return False, f"Landlock failed: {error.strerror}."
    os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())
    os.environ.update(dict.fromkeys(_HOMES, str(scratch)))
    for name in list(filter(_SECRET.search, os.environ)):
        del os.environ[name]
    if len(list(Path("/proc/self/task").glob("*"))) > 1:
        return False, "A thread had started before Landlock did, and is not bound by it."
    return state


def wrapped(command: Sequence[str], reads: Iterable[Path], scratch: Path) -> list[str]:
    """A command that runs the Python `command` confined, where that is possible.

    It may read `reads` and its own environment, and write `scratch`, which is also its home.
    """
    if not status()[0]:
        return list(command)
    paths = [scratch, *reads, *python_folders(command[0])]
    # A list of paths can be longer than an argument may be.
    (listed := scratch / "confinement.json").write_text(
        json.dumps([str(path.absolute()) for path in paths])
    )
    return [sys.executable, "-P", __file__, str(listed.absolute()), *command]


if __name__ == "__main__":
    folder, *readable = map(Path, json.loads(Path(sys.argv[1]).read_text()))
    Path(sys.argv[1]).unlink()
    confined, detail = confine(readable, folder)
    if not confined:  # the parent has found that it can be, and will report so
        sys.exit(detail)
    os.execv(sys.argv[2], sys.argv[2:])
