"""Libraries that stand in for CUDA's, so that its real provider can place nodes with no GPU.

They compute nothing. Run as a script, this prints the operators of each gradient graph that the
provider leaves on the CPU.
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

ALLOCATE = "(void **p, size_t n) { *p = calloc(1, n + 1); return 0; }"
ANSWERS = {
    "cudaGetDeviceCount": "(int *n) { *n = 1; return 0; }",
    "cudaGetDevice": "(int *n) { *n = 0; return 0; }",
    "cudaMemGetInfo": "(size_t *a, size_t *b) { *a = *b = 1ul << 33; return 0; }",
    "cudaMalloc": ALLOCATE,
    "cudaMallocHost": ALLOCATE,
    "cudaHostAlloc": ALLOCATE,
}


def _output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


# A driver for CUDA 12.4, and how CUDA 13's runtime takes it.
OLD_DRIVER = {
    "cuDriverGetVersion": "(int *n) { *n = 12040; return 0; }",
    "cudaGetDeviceCount": "() { return 35; }",
    "cudaSetDevice": "() { return 35; }",
    "cudaGetErrorString": (
        '() { return (long) "CUDA driver version is insufficient for CUDA runtime version"; }'
    ),
}


def compile_stubs(provider, folder, answers=ANSWERS):
    needed = re.findall(r"NEEDED.*\[(lib(?:cu|nv).*)\]", _output("readelf", "-d", provider))
    symbols = defaultdict(set)
    for line in _output("nm", "-D", "--undefined-only", provider).splitlines():
        name, _, library = line.split()[-1].partition("@")
        if library in needed or (not library and name.startswith("cu")):
            symbols[library or "libcuda.so.1"].add(name)
    symbols["libcuda.so.1"].add("cuDriverGetVersion")
    for library in {*needed, "libcuda.so.1"}:
        bodies = [
            f"long {name}{answers.get(name, '() { return 0; }')}" for name in symbols[library]
        ]
        (folder / "stub.c").write_text("\n".join(["#include <stdlib.h>", *bodies]))
        options = f"-Wl,--default-symver,-soname,{library}"
        _output("gcc", "-shared", "-fPIC", options, "-o", folder / library, folder / "stub.c")


def placement(path):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
    session = onnxruntime.InferenceSession(path, options, ["CUDAExecutionProvider"])
    operators = defaultdict(list)
    for part in session.get_provider_graph_assignment_info():
        operators[part.ep_name] += [[node.op_type, node.name] for node in part.get_nodes()]
    return operators


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.with_suffix(".json").write_text(json.dumps(placement(path)))
