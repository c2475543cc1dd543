"""Read files out of git clones, bare or not. Nothing is checked out, and nothing is run."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

from benchmarks.published.rows import LeftOut, Row


@dataclass(frozen=True)
class Origin:
    """A file or folder at one commit."""

    clone: Path
    commit: str
    path: str

    @classmethod
    def of(cls, text: str, clones: Path) -> "Origin":
        """From `owner/repo@commit:path`."""
        repository, _, place = text.partition("@")
        commit, _, path = place.partition(":")
        return cls(clones / repository, commit, path)

    def _git(self, *arguments: str) -> bytes:
        done = subprocess.run(["git", "-C", self.clone, *arguments], capture_output=True)
        if done.returncode:
            raise LeftOut(f"{self.clone}: {done.stderr.decode(errors='replace').strip()}")
        return done.stdout

    def read(self, within: str = "") -> bytes:
        return self._git("cat-file", "blob", f"{self.commit}:{self.path}{within}")

    def files(self) -> list[str]:
        """All below a folder, by their paths within it."""
        names = self._git("ls-tree", "-rz", "--name-only", f"{self.commit}:{self.path}")
        return names.decode().split("\0")[:-1]


def missing(row: Row, clones: Path) -> set[str]:
    """The repositories that a row needs and `clones` lacks."""
    origins = [row["origin"], row["images_origin"]]
    needed = {origin.partition("@")[0] for origin in origins if "@" in origin}
    return {repository for repository in needed if not (clones / repository).is_dir()}
