"""A user's machine as `doctor` sees it."""

import json
import os
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents import claude, codex, gemini
from hydra_budgeter.home import Home
from hydra_budgeter.setup.hook_files import open_settings, path_of
from tests.support import budgeter_here, path_without


@pytest.fixture(autouse=True)
def shop(home, tmp_path, tmp_path_factory, monkeypatch):
    """The working folder. Neither hydra nor an agent's settings reach it from outside the test."""
    (scratch := tmp_path_factory.getbasetemp() / "without-hydra").mkdir(exist_ok=True)
    monkeypatch.setenv("PATH", path_without(["hydra-acp"], scratch))
    for name, adapter in ("claude", claude), ("codex", codex), ("gemini", gemini):
        monkeypatch.setattr(adapter, "SYSTEM_FOLDER", tmp_path.resolve() / "etc" / name)
    for name in [each for each in os.environ if each.startswith(("GEMINI_", "CLAUDE_CODE_"))]:
        monkeypatch.delenv(name)
    (folder := tmp_path.resolve() / "shop").mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a program on PATH, which prints this version."""
    (folder := tmp_path / "programs").mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def write(name, version=""):
        (folder / name).write_text(f"#!/bin/sh\necho '{version}'\n")
        (folder / name).chmod(0o755)

    return write


def tree(folder):
    """Each file's bytes, and None for each folder."""
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def names_hydra(text):
    """Paths don't count."""
    return any("hydra" in word for word in text.split() if "/" not in word)


def add(path, content):
    """Text goes at the end of the file, and an object's keys into its JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    before = path.read_text() if path.exists() else ""
    if isinstance(content, str):
        path.write_text(before + content)
    else:
        path.write_text(json.dumps(json.loads(before or "{}") | content))


def hook(*names, conf="HARD=20\n", has_fired=True):
    """Gives agents their hooks, with Codex's approved."""
    home = Home.find()
    home.conf.write_text(conf)
    for name in names:
        path_of(home, agents.named(name)).parent.mkdir(parents=True, exist_ok=True)
    said = budgeter_here("setup", "--terminal").stdout
    if "codex" in names:
        _approve(open_settings(agents.named("codex"), Path.home() / ".codex/hooks.json"))
    for name in names if has_fired else ():
        home.hook_fired(name).touch()
    return said


def _approve(file):
    for each in file.hooks:
        event = "".join(f"_{c.lower()}" if c.isupper() else c for c in each.event)[1:]
        state = f'[hooks.state."{file.path}:{event}:0:0"]\n'
        state += f'trusted_hash = "{codex._hash_of(event, each)}"\n'
        add(file.path.with_name("config.toml"), state)


def doctor(code=0, **options):
    return " ".join(budgeter_here("doctor", code=code, **options).stdout.split())


def verdict(code=0, **options):
    """What `doctor` ends with."""
    return " ".join(budgeter_here("doctor", code=code, **options).stdout.split("\n\n")[-1].split())
