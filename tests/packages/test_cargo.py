"""`cargo install`. Both tests build in target/, so the dependencies are compiled once."""

import pytest
from harness import ROOT, TARGET
from installed import protect_an_app, run

pytestmark = pytest.mark.timeout(3600)


def install(folder, *source):
    run("cargo", "install", "--locked", "--root", folder, "--target-dir", TARGET, *source, cwd=folder)
    return folder / "bin/doorward"


def test_the_packaged_crate_protects_an_app(echo, tmp_path):
    run("cargo", "package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", tmp_path, cwd=ROOT)
    [crate] = tmp_path.glob("package/*.crate")
    run("tar", "-xf", crate, "-C", tmp_path)
    protect_an_app(install(tmp_path, "--path", crate.stem), echo, tmp_path)


def test_the_last_commit_protects_an_app_when_installed_from_a_git_url(echo, tmp_path):
    # The name is needed because fuzz/ is a package with binaries too.
    protect_an_app(install(tmp_path, "--git", ROOT.as_uri(), "doorward"), echo, tmp_path)
