import pytest

from hydra_budgeter.store.watcher import Watcher
from tests.support import until


@pytest.mark.parametrize("written", ["hydra/plain", "far/target"])
async def test_a_change_is_seen_through_symlinks(home, tmp_path, written):
    (link := tmp_path / "link").symlink_to(home.path)
    (tmp_path / "far").mkdir()
    (home.path / "linked").symlink_to(tmp_path / "far" / "target")
    changes = []
    watcher = Watcher(dict.fromkeys([link / "plain", link / "linked"], lambda: changes.append(1)))
    try:
        assert await until(lambda: (tmp_path / written).write_text("x") and changes, 10)
    finally:
        watcher.stop()
