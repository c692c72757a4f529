"""The tarball, laid out like /usr/local."""

import gzip
import io
import tarfile
from pathlib import Path

from contents import Contents
from product import Product, source


def make_tarball(product: Product, contents: Contents, folder: Path) -> Path:
    files = {
        "bin/doorward": product.program(),
        "share/man/man1/doorward.1": contents.manual,
        "share/bash-completion/completions/doorward": contents.completions["bash"],
        "share/fish/vendor_completions.d/doorward.fish": contents.completions["fish"],
        "share/zsh/site-functions/_doorward": contents.completions["zsh"],
        "share/doc/doorward/doorward.service": source("deploy/doorward.service"),
        "share/doc/doorward/doorward.toml": source("packaging/debian/doorward.toml"),
    }
    files |= {f"share/doc/doorward/{name}": file for name, file in contents.licences.items()}

    top = f"doorward-{product.version}-{product.machine}-linux"
    path = folder / f"{top}.tar.gz"
    # It has no entries for folders, so unpacking it leaves the modes of existing ones alone.
    with gzip.GzipFile(path, "wb", mtime=0) as packed, tarfile.open(fileobj=packed, mode="w") as archive:
        for name, file in files.items():
            entry = tarfile.TarInfo(f"{top}/{name}")
            entry.size = len(file.content)
            entry.mode = file.mode
            entry.mtime = product.timestamp
            archive.addfile(entry, io.BytesIO(file.content))
    return path
