"""Projects and branches, read from repositories that git itself has made."""

import os
import shutil

import pytest

from hydra_budgeter.checkouts import Checkout, checkout_of, present_name
from hydra_budgeter.checkouts.projects import project_of_remote
from hydra_budgeter.core.identity import SpendLabels
from tests.support import git, repository, settings_of

APP = "example.org/acme/app"
HUB = "github.com/acme/app"
AZURE = "dev.azure.com/acme/Web Shop/app"


@pytest.fixture(autouse=True)
def no_outside_settings(tmp_path, monkeypatch):
    for name in ("XDG_CONFIG_HOME", "GIT_CONFIG_GLOBAL", "GIT_CONFIG_NOSYSTEM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("GIT_CONFIG_SYSTEM", str(tmp_path / "system"))


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def rewrite(prefix, base):
    return f'[url "{base}"]\n\tinsteadOf = {prefix}\n'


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


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("https://www.Example.org./acme/app", APP),
        ("ssh://git@ssh.github.com:443/acme/app.git", HUB),
        ("ssh://git@altssh.gitlab.com:443/acme/app.git", "gitlab.com/acme/app"),
        ("ssh://git@altssh.bitbucket.org:443/acme/app.git", "bitbucket.org/acme/app"),
        ("https://example.org/scm/acme/app.git", APP),
        ("https://example.org/bitbucket/scm/acme/app.git", APP),
        ("https://example.org/scm/app.git", "example.org/scm/app"),
        ("https://gitlab.com/scm/acme/app.git", "gitlab.com/scm/acme/app"),
        ("https://acme@dev.azure.com/acme/Web%20Shop/_git/app", AZURE),
        ("https://dev.azure.com/acme/Web%20Shop/_git/_optimized/app", AZURE),
        ("git@ssh.dev.azure.com:v3/acme/Web%20Shop/app", AZURE),
        ("ssh://git@ssh.dev.azure.com:22/v3/acme/Web Shop/app", AZURE),
        ("https://acme.visualstudio.com/Web%20Shop/_git/app", AZURE),
        ("https://acme.visualstudio.com/DefaultCollection/Web%20Shop/_git/app", AZURE),
        ("acme@vs-ssh.visualstudio.com:v3/acme/Web%20Shop/app", AZURE),
        ("https://dev.azure.com/acme/_git/app", "dev.azure.com/acme/app/app"),
        ("git@[2001:db8::1]:acme/app", "[2001:db8::1]/acme/app"),
        ("ssh://git@[2001:db8::1]:22/acme/app", "[2001:db8::1]/acme/app"),
        ("ext::sshpass -p secret ssh example.org:%S acme/app", ""),
    ],
)
def test_the_forms_that_hosts_give_a_repository(url, name):
    assert project_of_remote(url) == name


@pytest.mark.parametrize(
    ("config", "host"),
    [
        ("Host work\n  HostName example.org", "example.org"),
        ('HOST = "work" # mine\r\n\thostname="Example.org" # ours\r\n', "example.org"),
        ("Host a w?r*\nHostName %h.example.org", "work.example.org"),
        ("Host *\nHostName example.org\nHost work\nHostName second.org", "example.org"),
        ("Host * !work\nHostName first.org\nHost work\nHostName example.org", "example.org"),
        ("Host Work [w]ork workshop\nHostName example.org", "work"),
        ("Host work\n# HostName example.org\nHost other\nHostName example.org", "work"),
        ("Match originalhost a,WORK !host b\nHostName example.org", "example.org"),
        ("Host work\nMatch exec true\nHostName example.org", "work"),
        ("Include conf.d/*", "a.example.org"),
        ("Include none ~/.ssh/conf.d/b", "b.example.org"),
        ("Host other\nInclude conf.d/*", "work"),
        ("Include config pipe loop\nHostName example.org", "example.org"),
        ("Host work\nHostName ssh.github.com", "github.com"),
        ("Host work\nHostName 192.0.2.7", "192.0.2.7"),
        ("Host work\nHostName localhost", "work"),
        ("Host work\nHostName bot:secret@example.org", "work"),
        ('Include \0\nHost "work\nHostName\n', "work"),
    ],
)
def test_an_ssh_alias(config, host, tmp_path):
    files = {f"conf.d/{name}": f"Host work\nHostName {name}.example.org" for name in "ba"}
    write(tmp_path / ".ssh", files | {"config": config, "loop": "Include ./loop ../.ssh/loop"})
    os.mkfifo(tmp_path / ".ssh/pipe")
    assert project_of_remote("git@work:acme/app.git") == f"{host}/acme/app"
    assert project_of_remote("ssh://work:22/acme/app") == f"{host}/acme/app"
    assert project_of_remote("https://work/acme/app") == "work/acme/app"


@pytest.mark.parametrize(
    ("host", "target", "name"),
    [
        ("github.com-work", "github.com", HUB),
        ("github.work", "ssh.github.com", HUB),
        ("work.example.org", "example.org", APP),
        ("github.com", "ssh.github.com", HUB),
        ("github.com", "gateway.example.org", HUB),
        ("example.org", "ssh.example.org", APP),
        ("example.org", "example", APP),
        ("example.org", "192.0.2.7", APP),
        ("example.org", "localhost", APP),
    ],
)
def test_an_alias_gives_way_and_a_real_name_stays(host, target, name, tmp_path):
    write(tmp_path, {".ssh/config": f"Host {host}\nHostName {target}"})
    assert project_of_remote(f"git@{host}:acme/app") == name


@pytest.mark.parametrize(
    ("url", "config", "name"),
    [
        ("ex:acme/app", rewrite("ex:", "https://bot:secret@example.org/"), APP),
        ("ex:acme/app", rewrite("ex:", "a.org:") + rewrite("ex:acme", "example.org:acme"), APP),
        ("acme/app", rewrite("acme/", "git@example.org:acme/"), APP),
        ("ex:app", '[URL "example.org:acme/"] InsteadOf="e"\\\r\nx: ; short', APP),
        ("ex:acme/app", rewrite("ex:", "git@work:"), HUB),
        ("ex:app", rewrite("ex:", "git@ssh.dev.azure.com:v3/acme/Web%20Shop/"), AZURE),
        ("ex:app", '[url "example.org:"]\npushInsteadOf = ex:\n# insteadOf = ex:', "ex/app"),
        ("ex:app", rewrite("ex:", "/srv/git/"), "ex/app"),
        (f"https://{APP}", rewrite("https://example.org/", "https://mirror.example.net/"), APP),
        (f"https://{APP}", rewrite("https://example.org/", "https://github.com/mirror-"), APP),
        (f"https://{APP}", rewrite("https://example.org/", "file:///srv/mirror/"), APP),
        (f"https://{HUB}", rewrite("https://github.com/", "git@gitlab.com:"), HUB),
    ],
)
def test_instead_of(url, config, name, tmp_path):
    write(tmp_path, {".gitconfig": config, ".ssh/config": "Host work\nHostName github.com"})
    assert project_of_remote(url) == name


@pytest.mark.parametrize(
    ("path", "config", "is_read"),
    [
        ("system", "[include]\npath = short", True),
        (".config/git/config", "[include]\npath = ../../short", True),
        ("work/app/.git/config", "[include]\npath = ~/short", True),
        (".gitconfig", "[include]\npath = ./.gitconfig\npath = pipe\npath = short", True),
        (".gitconfig", '[includeIf "gitdir:~/work/"]\npath = short', True),
        (".gitconfig", '[includeIf "gitdir:./w*/app/"]\npath = short', True),
        (".gitconfig", '[includeIf "gitdir/i:APP/.git"]\npath = short', True),
        (".gitconfig", '[includeIf "gitdir:~/Work/"]\npath = short', False),
        (".gitconfig", '[includeIf "gitdir:~/*/.git"]\npath = short', False),
        (".gitconfig", '[includeIf "gitdir:~/work/app/.git/"]\npath = short', False),
    ],
)
def test_where_git_finds_a_rewrite(path, config, is_read, tmp_path):
    main = repository(tmp_path / "work/app")
    git(main, "worktree", "add", linked := tmp_path.resolve() / "linked")
    os.mkfifo(tmp_path / "pipe")
    write(tmp_path, {path: config, "short": rewrite("ex:", "https://example.org/")})
    with open(main / ".git/config", "a") as file:
        file.write('\n[remote "origin"]\nurl = ex:acme/app\n')
    for folder in main, linked:
        assert checkout_of(str(folder)).project == (APP if is_read else "ex/acme/app")


@pytest.mark.parametrize(
    ("words", "project", "is_covered"),
    [
        ("github-work/acme/app", HUB, True),
        ("github-work/acme/a?p", HUB, True),
        ("github-work/*", HUB, True),
        ("git@github-work:acme/app.git", HUB, True),
        ("git@github-work:acme/app.git", "github-work/acme/app", True),
        ("https://dev.azure.com/acme/Web%20Shop/_git/app", AZURE, True),
        ("ex/acme/*", APP, True),
        ("dev.azure.com/acme/Web%20Shop/_git/app", AZURE, True),
        ("*/_git/app", AZURE, True),
        ("ssh.dev.azure.com/v3/acme/*", AZURE, True),
        ("acme.visualstudio.com/*", AZURE, True),
        ("example.org/scm/acme/*", APP, True),
        ("!github-work/acme/app", HUB, False),
        ("!github-work/*", "github.com/mine/toy", True),
        ("acme/*", HUB, True),
        ("acme/*", "github.com/mine/toy", False),
        ("acme/a?p", "acme/a", False),
    ],
)
def test_a_budget_may_name_a_project_as_its_url_does(words, project, is_covered, tmp_path):
    aliases = "Host github-work acme\nHostName github.com"
    write(tmp_path, {".ssh/config": aliases, ".gitconfig": rewrite("ex:", "example.org:")})
    (budget,) = settings_of(f"PROJECT={words}").rules.budgets
    assert budget.selection.covers(SpendLabels(project=project)) == is_covered


def test_the_present_name_of_a_stored_project(tmp_path):
    main = str(repository(tmp_path / "app", "own:app"))
    git(main, "config", "url.https://example.org/acme/.insteadOf", "own:")
    write(tmp_path, {".ssh/config": "Host work\nHostName github.com"})
    assert present_name("own/app", f"{main}/src") == APP
    for folder in main, "/gone", "":
        assert present_name("work/acme/app", folder) == HUB
        assert present_name("dev.azure.com/acme/Web%20Shop/_git/app", folder) == AZURE
        for unchanged in "example.org/other/site", "/work/app", "":
            assert present_name(unchanged, folder) == unchanged
