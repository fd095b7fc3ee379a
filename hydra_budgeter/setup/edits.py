"""Changes another program's file, and keeps a record by which the change can be taken back.

The file is backed up whenever it holds something that setup has not written. So as long as it is
as setup last wrote it, its latest backup is what the user had, to the byte.
"""

import json
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from itertools import count
from pathlib import Path

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.store import files


@dataclass
class _Record:
    """What setup has done to one file."""

    digest: str = ""
    """The digest of the file as setup last left it."""
    has_made_file: bool = False
    made_folders: list[str] = field(default_factory=list)
    backups: dict[str, str] = field(default_factory=dict)
    """The name and the digest of each backup that it has made."""
    latest_backup: str = ""


class EditedFile:
    """A file that setup writes to. It keeps its mode and owner, and stays a symlink if it is one.

    Its methods raise UserError.
    """

    def __init__(self, home: Home, path: Path) -> None:
        self._path, self._target = path, Path(os.path.realpath(path))
        self._record_path = home.setup_edits / f"{files.name_for(str(path))}.json"
        self._record = _Record()
        # Without a record, no file is known to be setup's own, and so none is deleted.
        with suppress(OSError, ValueError, TypeError):
            self._record = _Record(**json.loads(self._record_path.read_bytes()))

    def write(self, data: bytes, needs_backup: bool = True, new_mode: int = 0o600) -> Path | None:
        """Gives the backup that it has made, if it has."""
        record, backup = self._record, None
        with self._naming_errors():
            if not os.path.lexists(self._target):
                record.has_made_file, record.latest_backup = True, ""
                missing = [str(each) for each in self._target.parents if not each.is_dir()]
                record.made_folders += missing
            elif needs_backup:
                backup = self._back_up()
            record.digest = sha256(data).hexdigest()
            files.make_folder(self._record_path.parent)
            files.replace(self._record_path, json.dumps(asdict(record)).encode())
            files.make_folder(self._target.parent)
            self._replace(data, new_mode)
        return backup

    def take_back(
        self,
        without_own: Callable[[Path], bytes],
        would_lose: Callable[[Path], bool] = lambda path: False,
    ) -> list[Path]:
        """Leaves only what is the user's. Gives the backups that stay, as they have more than that.

        Both functions are given the file or a backup. `without_own` reads it without the budgeter's
        part, and `would_lose` tells whether that part has something of the user's in it.
        """
        with self._naming_errors():
            rest = b""
            if self._target.exists():
                if would_lose(self._path):
                    self._back_up()
                rest = without_own(self._users_version())
                # The user may since have moved it, as among their dotfiles, and left a symlink.
                is_own = self._record.has_made_file and not self._path.is_symlink()
                if is_own and _is_blank(rest):
                    self._target.unlink()
                elif rest != self._target.read_bytes():
                    self._replace(rest)
            for backup in self._intact_backups():
                users_part = without_own(backup)
                if (users_part == rest or _is_blank(users_part)) and not would_lose(backup):
                    backup.unlink()
            for folder in sorted(self._record.made_folders, reverse=True):
                # A folder that has anything in it stays.
                with suppress(OSError):
                    os.rmdir(folder)
            self._record_path.unlink(missing_ok=True)
            return self._intact_backups()

    def _users_version(self) -> Path:
        """The latest backup, unless someone has changed it or the file since."""
        backup = self._path.parent / self._record.latest_backup
        is_unchanged = _digest_of(self._target) == self._record.digest
        return backup if is_unchanged and backup in self._intact_backups() else self._path

    def _intact_backups(self) -> list[Path]:
        """An editor, or the user, may since have saved another file under a backup's name."""
        digests = {self._path.parent / name: each for name, each in self._record.backups.items()}
        return [path for path in digests if path.is_file() and _digest_of(path) == digests[path]]

    def _back_up(self) -> Path | None:
        record, digest = self._record, _digest_of(self._target)
        if digest == record.digest:
            return None
        names = (f"{self._path.name}.bak" + f".{number}" * (number > 0) for number in count())
        backup = next(
            each for each in map(self._path.with_name, names) if not os.path.lexists(each)
        )
        files.replace(backup, self._target.read_bytes(), durable=True, owner=self._owner())
        record.backups[backup.name], record.latest_backup = digest, backup.name
        return backup

    def _replace(self, data: bytes, new_mode: int = 0o600) -> None:
        exists = os.path.lexists(self._target)
        mode = stat.S_IMODE(self._target.stat().st_mode) if exists else new_mode
        owner = self._owner() if exists else None
        files.replace(self._target, data, durable=True, mode=mode, owner=owner)

    def _owner(self) -> tuple[int, int]:
        found = self._target.stat()
        return found.st_uid, found.st_gid

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            is_of_record = str(error.filename).startswith(str(self._record_path.parent))
            path = self._record_path if is_of_record else self._target
            raise UserError(f"Can't write {path}: {error.strerror}.") from None


def about_backup(backup: Path | None) -> str:
    """A sentence to add to the one that says that a file has been written."""
    return f" Its backup is {backup.name}." if backup else ""


def about_kept(backups: list[Path]) -> Iterator[str]:
    return (f"Kept {path}, which has earlier settings of yours." for path in backups)


def _digest_of(path: Path) -> str:
    return sha256(path.read_bytes()).hexdigest()


def _is_blank(data: bytes) -> bool:
    return b"".join(data.split()) in (b"", b"{}")
