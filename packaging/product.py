"""What every package needs to know of the project and of the binary."""

import os
import re
import subprocess
import tomllib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = 0o755
TEXT = 0o644

# From readelf's name of a machine to the kernel's and Debian's.
ARCHITECTURES = {"Advanced Micro Devices X86-64": ("x86_64", "amd64"), "AArch64": ("aarch64", "arm64")}
# A manylinux wheel may need these, and the .deb depends on their packages.
SYSTEM_LIBRARY = re.compile(r"(libc|libm|libdl|libpthread|librt|libgcc_s|ld-linux-[\w-]+)\.so\.\d")


class PackagingError(Exception):
    """A cause that the person who packages can mend."""


@dataclass(frozen=True)
class File:
    content: bytes
    mode: int = TEXT


Files = dict[str, File]


@dataclass(frozen=True)
class Product:
    binary: Path
    version: str
    summary: str
    licence: str
    machine: str
    debian_architecture: str
    glibc: str
    timestamp: int

    def output(self, *arguments: str) -> str:
        return binary_output(self.binary, *arguments)

    def program(self) -> File:
        return File(self.binary.read_bytes(), PROGRAM)


def describe(binary: Path) -> Product:
    package = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
    stated = binary_output(binary, "--version").strip()
    if stated != f"doorward {package['version']}":
        raise PackagingError(f"{binary} is {stated!r}, but this checkout is doorward {package['version']}")
    elf = output("readelf", "--wide", "--file-header", "--dynamic", "--version-info", str(binary))
    machine, debian_architecture = architecture(elf)
    return Product(
        binary=binary,
        version=package["version"],
        summary=package["description"],
        licence=package["license"],
        machine=machine,
        debian_architecture=debian_architecture,
        glibc=needed_glibc(elf),
        timestamp=timestamp(),
    )


def architecture(elf: str) -> tuple[str, str]:
    [machine] = re.findall(r"Machine:\s+(.+)", elf)
    if machine not in ARCHITECTURES:
        raise PackagingError(f"packages are made for x86-64 and AArch64, not for {machine}")
    return ARCHITECTURES[machine]


def needed_glibc(elf: str) -> str:
    for library in re.findall(r"Shared library: \[(.+)\]", elf):
        if not SYSTEM_LIBRARY.fullmatch(library):
            raise PackagingError(f"the binary needs {library}, which the packages do not provide")
    minors = [int(minor) for minor in re.findall(r"Name: GLIBC_2\.(\d+)", elf)]
    if not minors:
        raise PackagingError("the binary is not linked with glibc")
    return f"2.{max(minors)}"


def timestamp() -> int:
    """The time of every packed file, so that one binary always gives the same packages."""
    if given := os.environ.get("SOURCE_DATE_EPOCH"):
        return int(given)
    if (ROOT / ".git").exists():
        return int(output("git", "log", "-1", "--format=%ct"))
    return int((ROOT / "Cargo.toml").stat().st_mtime)


def source(path: str, mode: int = TEXT) -> File:
    return File((ROOT / path).read_bytes(), mode)


def output(*command: str) -> str:
    return subprocess.check_output(command, cwd=ROOT, env=os.environ | {"LC_ALL": "C"}, encoding="utf-8")


def binary_output(binary: Path, *arguments: str) -> str:
    # Help and completions use the name by which the binary was called.
    return subprocess.check_output(["doorward", *arguments], executable=binary, encoding="utf-8")
