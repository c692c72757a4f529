"""The .deb. Its scripts and its default settings are in debian/."""

import email.utils
import gzip
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

from contents import Contents
from product import PROGRAM, File, Files, PackagingError, Product, source

CONFIG = "etc/doorward.toml"


def make_deb(product: Product, contents: Contents, folder: Path) -> Path:
    files = installed_files(product, contents)
    files |= control_files(product, files)
    path = folder / f"doorward_{product.version}_{product.debian_architecture}.deb"
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        write_tree(root, files)
        build = ["dpkg-deb", "--root-owner-group", "-Zxz", "--build", str(root), str(path)]
        env = os.environ | {"SOURCE_DATE_EPOCH": str(product.timestamp)}
        subprocess.run(build, env=env, check=True, stdout=subprocess.DEVNULL)
    return path


def installed_files(product: Product, contents: Contents) -> Files:
    return {
        CONFIG: source("packaging/debian/doorward.toml"),
        "lib/systemd/system/doorward.service": unit(),
        "usr/bin/doorward": product.program(),
        "usr/share/bash-completion/completions/doorward": contents.completions["bash"],
        "usr/share/fish/vendor_completions.d/doorward.fish": contents.completions["fish"],
        "usr/share/zsh/vendor-completions/_doorward": contents.completions["zsh"],
        "usr/share/man/man1/doorward.1.gz": compressed(contents.manual),
        "usr/share/doc/doorward/changelog.gz": compressed(changelog(product)),
        "usr/share/doc/doorward/copyright": copyright_file(contents),
        "usr/share/doc/doorward/THIRD-PARTY-LICENSES.gz": compressed(contents.licences["THIRD-PARTY-LICENSES"]),
    }


def control_files(product: Product, installed: Files) -> Files:
    kibibytes = sum(len(file.content) // 1024 + 1 for file in installed.values())
    # The unit reloads with procps's kill. Providers and ACME need the authorities.
    depends = f"libc6 (>= {product.glibc}), libgcc-s1, adduser, ca-certificates, procps"
    control = f"""\
Package: doorward
Version: {product.version}
Architecture: {product.debian_architecture}
Maintainer: {maintainer()}
Installed-Size: {kibibytes}
Depends: {depends}
Section: web
Priority: optional
Description: sign-in gate for self-hosted web apps
 Doorward stands in front of web apps and lets in only the people who have
 signed in. It works as a reverse proxy, or beside nginx, Caddy, Traefik or
 Envoy, and needs no change to the apps.
"""
    sums = [
        f"{hashlib.md5(file.content, usedforsecurity=False).hexdigest()}  {path}\n"
        for path, file in installed.items()
        if path != CONFIG
    ]
    files = {
        "DEBIAN/control": File(control.encode()),
        "DEBIAN/conffiles": File(f"/{CONFIG}\n".encode()),
        "DEBIAN/md5sums": File("".join(sums).encode()),
    }
    for script in ("postinst", "prerm", "postrm"):
        files[f"DEBIAN/{script}"] = source(f"packaging/debian/{script}", PROGRAM)
    return files


def unit() -> File:
    by_hand = source("deploy/doorward.service").content
    if b"=/usr/local/bin/doorward " not in by_hand:
        raise PackagingError("deploy/doorward.service no longer starts /usr/local/bin/doorward")
    return File(by_hand.replace(b"/usr/local/bin/", b"/usr/bin/"))


def maintainer() -> str:
    """Debian demands an address. One under .invalid says that there is none."""
    name = os.environ.get("DEBFULLNAME", "The Doorward contributors")
    address = os.environ.get("DEBEMAIL", "nobody@doorward.invalid")
    return f"{name} <{address}>"


def changelog(product: Product) -> File:
    text = f"""\
doorward ({product.version}) unstable; urgency=medium

  * See docs/upgrading.md in the source for what behaves differently.

 -- {maintainer()}  {email.utils.formatdate(product.timestamp).replace("-0000", "+0000")}
"""
    return File(text.encode())


def copyright_file(contents: Contents) -> File:
    preface = b"""\
Doorward is under the MIT licence below or, at your option, the Apache License
2.0, which is in /usr/share/common-licenses/Apache-2.0. THIRD-PARTY-LICENSES.gz
in this folder has the licences of the software that is compiled into it.

"""
    return File(preface + contents.licences["LICENSE-MIT"].content)


def compressed(file: File) -> File:
    return File(gzip.compress(file.content, mtime=0))


def write_tree(root: Path, files: Files) -> None:
    for name, file in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(file.content)
        path.chmod(file.mode)
    for path in [root, *root.rglob("*")]:
        if path.is_dir():
            path.chmod(0o755)
