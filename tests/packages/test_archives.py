"""The tarball, the wheel, and what all packages share."""

import os
import re
import zipfile

import licences
import pytest
from installed import PACKAGES, package, protect_an_app, run
from product import PackagingError, needed_glibc


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    run("tar", "-xf", package("*.tar.gz"), "-C", folder, "--strip-components=1")
    return folder


def test_the_checksums_cover_every_package():
    checked = run("sha256sum", "--check", "SHA256SUMS", cwd=PACKAGES).splitlines()
    assert sorted(checked) == sorted(f"{package(kind).name}: OK" for kind in ("*.tar.gz", "*.deb", "*.whl"))


def test_the_tarball_protects_an_app(prefix, echo, tmp_path):
    protect_an_app(prefix / "bin/doorward", echo, tmp_path)


def test_the_wheel_protects_an_app(echo, tmp_path):
    places = {f"PIPX_{name}": str(tmp_path / name) for name in ("HOME", "BIN_DIR", "MAN_DIR", "COMPLETION_DIR")}
    run("pipx", "install", package("*.whl"), cwd=tmp_path, env=os.environ | places)
    assert (tmp_path / "MAN_DIR/man1/doorward.1").exists()
    protect_an_app(tmp_path / "BIN_DIR/doorward", echo, tmp_path)


def test_the_wheel_is_well_formed_and_has_the_licences():
    run("twine", "check", "--strict", package("*.whl"))
    with zipfile.ZipFile(package("*.whl")) as wheel:
        assert any(name.endswith("/licenses/THIRD-PARTY-LICENSES") for name in wheel.namelist())


def test_the_newest_glibc_symbol_counts_and_other_libraries_are_refused():
    assert needed_glibc("Name: GLIBC_2.9\nName: GLIBC_2.34\nName: GLIBC_2.2.5") == "2.34"
    with pytest.raises(PackagingError, match="libssl"):
        needed_glibc("Shared library: [libssl.so.3]\nName: GLIBC_2.34")


def test_the_manual_page_has_nested_commands_and_no_warnings(prefix):
    page = run("man", "--warnings", "-l", prefix / "share/man/man1/doorward.1", env=os.environ | {"MANWIDTH": "120"})
    assert not re.search(r"^(troff|man):", page, re.MULTILINE)
    for words in ("doorward serve", "--upstream <URL>", "doorward user add", "--password-stdin"):
        assert words in page


def test_bash_completes_a_command(prefix):
    script = 'source "$0"; COMP_WORDS=(doorward ser); COMP_CWORD=1; _doorward doorward ser doorward; echo "$COMPREPLY"'
    assert run("bash", "-c", script, prefix / "share/bash-completion/completions/doorward") == "serve\n"


def test_the_licences_cover_bundled_code_and_leave_out_test_tools(prefix):
    text = (prefix / "share/doc/doorward/THIRD-PARTY-LICENSES").read_text()
    for words in ("\ntokio 1.", "aws-lc/third_party/fiat/LICENSE", "disclaims copyright", "Mozilla Public License"):
        assert words in text
    assert "tungstenite" not in text


@pytest.mark.parametrize("name", ["unknown", "webauthn-rs"])
def test_a_crate_without_a_text_of_its_licence_stops_the_packaging(name, tmp_path):
    crate = {"name": name, "version": "1.0.0", "license": "MIT", "manifest_path": tmp_path / "Cargo.toml"}
    with pytest.raises(PackagingError, match=f"{name} 1.0.0"):
        licences.component(crate)
