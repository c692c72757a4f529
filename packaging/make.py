"""Packs a binary into a folder. scripts/package runs this."""

import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

from contents import gather
from deb import make_deb
from product import PackagingError, describe
from python_wheel import make_wheel
from tarball import make_tarball


def make_all(binary: Path, folder: Path) -> None:
    product = describe(binary)
    contents = gather(product)
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True)

    paths = [make(product, contents, folder) for make in (make_tarball, make_deb, make_wheel)]
    sums = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}\n" for path in paths]
    (folder / "SHA256SUMS").write_text("".join(sums))
    for path in paths:
        print(path)


if __name__ == "__main__":
    try:
        make_all(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
    except (PackagingError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
