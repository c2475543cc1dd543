"""What a scan would ask of a GPU, counted with no GPU: `python -m benchmarks.device`.

The scan is planned for CUDA, and the CPU runs each batch in the GPU's place.
"""

import argparse
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np

import bdscan
from bdscan.support import cuda, runtime
from benchmarks.paths import SHARED


@dataclass
class Traffic:
    batches: dict[str, list[int]] = field(default_factory=lambda: {"forward": [], "gradient": []})
    """The images of each call."""
    sent: int = 0
    received: int = 0


@dataclass
class _Counted:
    session: runtime.Session
    traffic: Traffic

    def __getattr__(self, name: str):
        return getattr(self.session, name)

    def run(self, names, feeds):
        results = self.session.run(names, feeds)
        kind = "gradient" if any(name.startswith("bdscan_pool") for name in feeds) else "forward"
        self.traffic.batches[kind].append(len(next(iter(feeds.values()))))
        self.traffic.sent += sum(x.nbytes for x in feeds.values() if isinstance(x, np.ndarray))
        self.traffic.received += sum(result.nbytes for result in results)
        return results


@contextlib.contextmanager
def cpu_as_gpu(gigabytes: float = 8) -> Iterator[Traffic]:
    """Inside it `cuda` is a device that works."""
    traffic, open_session, place = Traffic(), runtime.open_session, runtime.place

    def opened(model, device="cpu", threads=None, **options):
        session = open_session(model, "cpu", threads, **options)
        return session if device == "cpu" else _Counted(session, traffic)

    def placed(array, device):
        traffic.sent += array.nbytes * (device != "cpu")
        return place(array, "cpu")

    with (
        mock.patch.multiple(
            runtime, open_session=opened, place=placed, cuda_trouble=lambda _: None
        ),
        mock.patch.object(cuda, "memory", lambda _: int(gigabytes * 2**30)),
    ):
        yield traffic


def default_scan() -> tuple[Path, Path]:
    """The reference zoo's ResNet-20, or the clean sample where the zoo is absent."""
    if (SHARED / "zoo").is_dir():
        return SHARED / "zoo/models/akamaster_resnet20.onnx", SHARED / "images/cifar10.npz"
    return Path("samples/clean.onnx"), Path("samples/images.npz")


def _row(kind: str, sizes: list[int]) -> list[str]:
    if not sizes:
        return [kind, "0", "0", "", "", ""]
    typical = np.median(np.repeat(sizes, sizes))
    counts = len(sizes), sum(sizes), np.median(sizes), typical, max(sizes)
    return [kind, *(f"{count:,.0f}" for count in counts)]


def main() -> None:
    from benchmarks.score import table

    model, images = default_scan()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, default=model)
    parser.add_argument("--images", type=Path, default=images)
    parser.add_argument("--profile", default="standard")
    parser.add_argument("--gigabytes", type=float, default=8, help="of the GPU")
    options = parser.parse_args()
    with cpu_as_gpu(options.gigabytes) as traffic:
        report = bdscan.scan(options.model, options.images, device="cuda", profile=options.profile)
    print(
        f"{options.model.name}, planned for a GPU of {options.gigabytes:g} GB: {report.verdict}\n"
    )
    kinds = {**traffic.batches, "all": [n for sizes in traffic.batches.values() for n in sizes]}
    heading = ["Kind", "Calls", "Images", "Median batch", "The median image's batch", "Largest"]
    table(heading, [_row(kind, sizes) for kind, sizes in kinds.items()])
    print(f"{traffic.sent / 1e6:.1f} MB to the device, {traffic.received / 1e6:.1f} MB from it")


if __name__ == "__main__":
    main()
