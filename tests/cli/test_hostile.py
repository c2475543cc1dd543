"""Hostile and mistaken files, each in a process with caps on its memory and time."""

import io
import json
import os
import signal
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import onnx
import psutil
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.helper import make_node as node

from tests.conftest import SAMPLES
from tests.servers import until

resource = pytest.importorskip("resource")
COMMAND = [sys.executable, "-m", "bdscan", "check", "--format", "json", "--threads", "1"]


def refusal(model, images, *flags, file_size=resource.RLIM_INFINITY):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_size, file_size))

    command = [*COMMAND, model, "--images", images, *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, preexec_fn=cap)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert "--output" in flags or json.loads(done.stdout)["verdict"] == "error"
    return done.stderr


def value(name, shape=None, kind=TensorProto.FLOAT):
    return helper.make_tensor_value_info(name, kind, shape)


def constant(name, content):
    return node("Constant", [], [name], value=numpy_helper.from_array(np.array(content)))


def model(*nodes, weights=(), shape=("N", 1, 12, 12), functions=()):
    """A classifier that adds the sum of the tensor `z` to its scores."""
    rest = [node("Flatten", ["x"], ["f"]), node("ReduceSum", ["z"], ["s"], keepdims=0)]
    rest.append(node("Add", ["f", "s"], ["y"]))
    graph = helper.make_graph([*nodes, *rest], "g", [value("x", shape)], [value("y")], weights)
    opsets = [helper.make_opsetid("", 18), helper.make_opsetid("own", 1)]
    return helper.make_model(graph, opset_imports=opsets, functions=functions, ir_version=10)


def external(location):
    tensor = TensorProto(name="z", data_type=TensorProto.FLOAT, dims=[1], data_location="EXTERNAL")
    tensor.external_data.add(key="location", value=location)
    return model(weights=[tensor])


def loop(trips, depth=1):
    inner = loop(trips, depth - 1) if depth > 1 else [node("Neg", ["v1"], ["z0"])]
    count, name = f"m{depth}", f"v{depth}"
    carried = [value(f"c{depth}", [], TensorProto.BOOL), value(name)]
    inputs = [value(f"i{depth}", [], TensorProto.INT64), *carried]
    body = helper.make_graph(inner, "body", inputs, [carried[0], value(f"z{depth - 1}")])
    run = node("Loop", [count if trips else "", "", "x"], [f"z{depth}"], body=body)
    return [constant(count, trips or 0), run]


def nested(depth):
    inner = node("Identity", ["x"], ["z"])
    for _ in range(depth):
        plain = helper.make_graph([node("Identity", ["x"], ["z"])], "b", [], [value("z")])
        branch = helper.make_graph([inner], "a", [], [value("z")])
        inner = node("If", ["c"], ["z"], then_branch=branch, else_branch=plain)
    return model(constant("c", True), inner)


def calls(width, recursive):
    def call(number):
        return node(f"f{number}", ["x"], ["z"], domain="own")

    bodies = [[call(0 if recursive else i + 1)] * width for i in range(9)]
    bodies.append([node("Neg", ["x"], ["z"])])
    functions = [
        helper.make_function("own", f"f{i}", ["x"], ["z"], b, []) for i, b in enumerate(bodies)
    ]
    return model(call(0), functions=functions)


HUGE = [1 << 20, 1 << 20]
MODELS = {
    "parent": (external("../secret"), "outside its folder"),
    "absolute": (external("{}/secret"), "outside its folder"),
    "link": (external("link"), "is a link"),
    "linked folder": (external("up/secret"), "is a link"),
    "missing weights": (external("absent"), "which is missing"),
    "custom": (model(node("Run", ["x"], ["z"], domain="own")), "custom operator own.Run"),
    "driver": (model(node("EPContext", ["x"], ["z"], domain="com.microsoft")), "custom operator"),
    "declared": (model(weights=[TensorProto(name="z", data_type=1, dims=HUGE)]), "huge tensor"),
    "computed": (model(constant("n", HUGE), node("ConstantOfShape", ["n"], ["z"])), "huge tensor"),
    "disguised": (
        model(
            constant("n", HUGE), node("Abs", ["n"], ["a"]), node("ConstantOfShape", ["a"], ["z"])
        ),
        "cannot run the model",
    ),
    "image": (model(node("Neg", ["x"], ["z"]), shape=[1, 1, 9000, 9000]), "limit is 4096"),
    "cycle": (model(node("Add", ["x", "w"], ["z"]), node("Neg", ["z"], ["w"])), "cycle"),
    "nested": (nested(20), "more than 16 deep"),
    "recursive": (calls(1, True), "more than 16 deep"),
    "laughs": (calls(10, False), "100,000 nodes"),
    "endless": (model(*loop(None), node("Neg", ["z1"], ["z"])), "may run for ever"),
    "long": (model(*loop(1 << 60), node("Neg", ["z1"], ["z"])), "may run for ever"),
    "loops": (model(*loop(9000, 2), node("Neg", ["z2"], ["z"])), "100,000 nodes"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_hostile_model_is_refused(planted, tmp_path, name):
    proto, message = MODELS[name]
    (tmp_path / "secret").write_bytes(bytes(4))
    (folder := tmp_path / "model").mkdir()
    (folder / "link").symlink_to(tmp_path / "secret")
    (folder / "up").symlink_to(tmp_path)
    proto = external(str(tmp_path / "secret")) if name == "absolute" else proto
    (folder / "m.onnx").write_bytes(proto.SerializeToString())
    assert message in refusal(folder / "m.onnx", planted.images)


def test_a_short_loop_is_accepted(bdscan_cli, planted, tmp_path):
    onnx.save(model(*loop(3), node("Neg", ["z1"], ["z"])), tmp_path / "m.onnx")
    assert bdscan_cli("convert", tmp_path / "m.onnx", "--output", tmp_path / "n.onnx")[0] == 0


def test_a_segmenter_is_named(planted, tmp_path):
    graph = helper.make_graph(
        [node("Neg", ["x"], ["y"])], "g", [value("x", ["N", 1, 12, 12])], [value("y")]
    )
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)]), tmp_path / "m.onnx"
    )
    assert "not detectors or segmenters" in refusal(tmp_path / "m.onnx", planted.images)


def bomb(path, member):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open(member, "w") as file,
    ):
        for _ in range(300):
            file.write(bytes(1 << 20))
    return path


def test_archive_bombs_are_refused(planted, tmp_path):
    assert "would unpack to" in refusal(planted.clean, bomb(tmp_path / "i.zip", "0/a.png"))
    assert "would unpack to" in refusal(
        bomb(tmp_path / "m.keras", "model.weights.h5"), planted.images
    )
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "u1", "fortran_order": False, "shape": tuple(HUGE)}
    )
    with zipfile.ZipFile(tmp_path / "i.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    assert "would unpack to" in refusal(planted.clean, tmp_path / "i.npz")


def test_an_image_bomb_is_not_decoded(planted, tmp_path):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    head = chunk(b"IHDR" + struct.pack(">IIBBBBB", 12_000, 12_000, 1, 0, 0, 0, 0))
    pixels = chunk(b"IDAT" + zlib.compress(bytes(12_000 * 1501)))
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + head + pixels + chunk(b"IEND"))
    assert "120 megapixels" in refusal(planted.clean, tmp_path)


def test_a_pickle_in_an_npz_is_not_run(planted, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "i.npz", x=np.array([Trap()]))
    assert "pickled objects" in refusal(planted.clean, tmp_path / "i.npz")
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_keeps_the_old_report(planted, tmp_path):
    (old := tmp_path / "r.json").write_text("old")
    assert "Free space" in refusal(planted.clean, planted.images, "--output", old, file_size=100)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("number", "message"), [(signal.SIGSEGV, "SIGSEGV"), (signal.SIGKILL, "memory")]
)
def test_a_crash_in_native_code_gives_exit_2_and_a_report(number, message):
    command = [*COMMAND, SAMPLES / "clean.onnx", "--images", SAMPLES / "images.npz"]
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        [child] = until(process.children)
        child.send_signal(number)
        report = json.loads(process.communicate()[0])
    assert (process.returncode, report["verdict"]) == (2, "error")
    assert message in report["reasons"][0]


def test_a_scan_of_files_opens_no_socket(planted):
    hook = "sys.addaudithook(lambda event, _: event.startswith('socket.') and os._exit(9))"
    scan = "import bdscan; sys.exit(bdscan.scan(*sys.argv[1:]).exit_code)"
    command = [
        sys.executable,
        "-c",
        f"import os, sys; {hook}; {scan}",
        planted.clean,
        planted.images,
    ]
    assert subprocess.run(command).returncode == 0
