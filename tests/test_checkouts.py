"""Projects and branches, read from repositories that git itself has made."""

import os
import shutil

import pytest

from hydra_budgeter.checkouts import Checkout, checkout_of, project_of_remote
from tests.support import git, repository

APP = "example.org/acme/app"


@pytest.mark.parametrize(
    "url",
    [
        "https://example.org/acme/app",
        "https://example.org/acme/app.git/",
        "https://EXAMPLE.org:8443/acme/app.git",
        "https://bot:secret@example.org/acme/app.git",
        "https://bot:se/cr@e#t?@example.org/acme/app.git",
        "https://example.org/acme/app.git?token=secret",
        "https://example.org/acme/app.git?token=a@secret",
        "ssh://git@example.org:2222/acme/app.git",
        "git+ssh://git@example.org/acme/app",
        "git://example.org/acme/app.git",
        "git@example.org:acme/app.git",
        "bot:secret@example.org:acme/app.git",
        "example.org:/acme/app",
        "persistent-https::https://bot:secret@example.org/acme/app",
    ],
)
def test_a_remote_has_one_name_and_no_credentials(url, tmp_path):
    assert project_of_remote(url) == APP
    assert checkout_of(str(repository(tmp_path / "app", url))).project == APP


@pytest.mark.parametrize("origin", [None, "/srv/git/app.git", "../app.git", "file:///srv/app.git"])
def test_without_a_remote_origin_it_is_the_main_folder(origin, tmp_path):
    main = repository(tmp_path / "app", origin)
    git(main, "remote", "add", "upstream", "https://example.org/other/app")
    git(main, "worktree", "add", "-b", "fix/one", tmp_path / "linked")
    assert checkout_of(f"{main}/src/gone") == Checkout(str(main), "", "main")
    linked = (tmp_path / "linked").resolve()
    assert checkout_of(f"{linked}/src") == Checkout(str(main), f"{main}/src", "fix/one")


def test_a_worktree_of_a_bare_repository(tmp_path):
    git(tmp_path, "clone", "--bare", repository(tmp_path / "source"), "app.git")
    git(tmp_path / "app.git", "remote", "set-url", "origin", f"https://{APP}")
    git(tmp_path / "app.git", "worktree", "add", "--detach", tmp_path / "linked")
    found = checkout_of(str(tmp_path.resolve() / "linked"))
    assert (found.project, found.branch) == (APP, "(detached)")


def test_a_submodule_is_its_own_project(tmp_path):
    outer, source = repository(tmp_path / "app", f"https://{APP}"), repository(tmp_path / "lib")
    git(outer, "-c", "protocol.file.allow=always", "submodule", "add", source, "vendor/lib")
    git(outer / "vendor/lib", "remote", "set-url", "origin", "git@example.org:acme/lib")
    assert checkout_of(f"{outer}/vendor/lib").project == "example.org/acme/lib"
    assert checkout_of(f"{outer}/vendor").project == APP
    git(outer, "commit", "-m", "Add lib")
    git(outer, "worktree", "add", linked := tmp_path.resolve() / "linked")
    git(linked, "-c", "protocol.file.allow=always", "submodule", "update", "--init")
    assert checkout_of(f"{linked}/vendor/lib/src").main_folder == f"{outer}/vendor/lib/src"


def test_a_path_may_hold_an_at_sign():
    assert project_of_remote(f"https://bot@{APP}@v2") == f"{APP}@v2"


def test_what_is_no_repository_is_passed_over(tmp_path):
    main = repository(tmp_path / "app")
    git(main, "worktree", "add", tmp_path / "orphan")
    shutil.rmtree(main)
    (tmp_path / "empty/.git").mkdir(parents=True)
    (tmp_path / "pipe").mkdir()
    os.mkfifo(tmp_path / "pipe/.git")
    for folder in (tmp_path / "orphan", tmp_path / "empty", tmp_path / "pipe", "", "relative"):
        assert checkout_of(str(folder)) == Checkout()
