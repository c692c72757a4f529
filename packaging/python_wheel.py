"""The wheel, which holds the binary as a script and no Python."""

import base64
import hashlib
import stat
import time
import zipfile
from pathlib import Path

from contents import Contents
from product import ROOT, File, Files, Product

# Zip cannot store a time before 1980.
EARLIEST_ZIP_TIME = 315_532_800


def make_wheel(product: Product, contents: Contents, folder: Path) -> Path:
    name = f"doorward-{product.version}"
    tag = f"py3-none-manylinux_{product.glibc.replace('.', '_')}_{product.machine}"
    wheel = f"Wheel-Version: 1.0\nGenerator: doorward\nRoot-Is-Purelib: false\nTag: {tag}\n"
    files = {
        f"{name}.data/scripts/doorward": product.program(),
        f"{name}.data/data/share/man/man1/doorward.1": contents.manual,
        f"{name}.dist-info/METADATA": metadata(product, contents),
        f"{name}.dist-info/WHEEL": File(wheel.encode()),
    }
    files |= {f"{name}.dist-info/licenses/{title}": file for title, file in contents.licences.items()}
    record_path = f"{name}.dist-info/RECORD"
    files[record_path] = record(files, record_path)

    path = folder / f"{name}-{tag}.whl"
    date = time.gmtime(max(product.timestamp, EARLIEST_ZIP_TIME))[:6]
    with zipfile.ZipFile(path, "w") as archive:
        for inner, file in files.items():
            entry = zipfile.ZipInfo(inner, date)
            entry.external_attr = (stat.S_IFREG | file.mode) << 16
            archive.writestr(entry, file.content, zipfile.ZIP_DEFLATED)
    return path


def metadata(product: Product, contents: Contents) -> File:
    lines = [
        "Metadata-Version: 2.4",
        "Name: doorward",
        f"Version: {product.version}",
        f"Summary: {product.summary}",
        f"License-Expression: {product.licence}",
        *(f"License-File: {title}" for title in contents.licences),
        "Description-Content-Type: text/markdown",
        "",
        (ROOT / "README.md").read_text(encoding="utf-8"),
    ]
    return File("\n".join(lines).encode())


def record(files: Files, own_path: str) -> File:
    lines = []
    for path, file in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(file.content).digest()).decode().rstrip("=")
        lines.append(f"{path},sha256={digest},{len(file.content)}\n")
    lines.append(f"{own_path},,\n")
    return File("".join(lines).encode())
