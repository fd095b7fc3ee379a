import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from hydra_budgeter import extras


@pytest.mark.parametrize(
    ("marker", "command"),
    [
        ("pipx_metadata.json", "`pipx inject hydra-budgeter 'redis>=6'`"),
        ("uv-receipt.toml", "`uv tool install 'hydra-budgeter[team,notify,metrics,acp] @ file://"),
        ("pyvenv.cfg", "-m pip install 'hydra-budgeter[team]'`"),
    ],
)
def test_the_hint_fits_the_installer(tmp_path, monkeypatch, marker, command):
    (prefix := tmp_path / "hydra-budgeter").mkdir()
    (prefix / marker).touch()
    monkeypatch.setattr(sys, "prefix", str(prefix))
    assert command in extras.lack_of("team")


def test_an_extra_that_is_installed_later_is_found(monkeypatch, tmp_path):
    (packages := tmp_path / "packages").mkdir()
    os.utime(packages, (0, 0))
    monkeypatch.syspath_prepend(packages)
    monkeypatch.setitem(extras.MODULES, "team", "installed_later")
    assert not extras.is_installed("team")
    (packages / "installed_later.py").touch()
    assert extras.is_installed("team")


def test_threads_may_look_for_an_extra_at_once(monkeypatch, request, tmp_path):
    """A guard loads its settings in one thread, and its team's policy in another."""
    request.addfinalizer(partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1e-6)
    monkeypatch.setattr(sys, "path", [str(tmp_path / f"gone{number}") for number in range(20)])
    monkeypatch.setitem(extras.MODULES, "team", "not_installed")
    with ThreadPoolExecutor(4) as pool:
        assert not any(pool.map(extras.is_installed, ["team"] * 500))
