"""budgeter-cost.json: shared by every process of one home, and reset by being removed."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from io import BufferedReader
from pathlib import Path

from hydra_budgeter.core.counting import Tally
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.periods import HOUR_MS
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import codec, files
from hydra_budgeter.store.events import read_events

LOCK_TIMEOUT_SECONDS = 1.0
_SETTLE_MS = 100
"""An unreadable file younger than this may be half-way through an editor's save."""


@dataclass
class Outcome:
    """What a sync found, beyond this process's own changes."""

    facts: Facts | None = None
    was_reset: bool = False
    was_removed: bool = False
    """The reset was an `rm`, and this process is the first to notice."""
    recovery: str = ""
    failure: str = ""
    is_locked_out: bool = False
    """The failure is only that another process held the lock."""
    notes: list[str] = field(default_factory=list)


@contextmanager
def locked(home: Home) -> Iterator[None]:
    """Raises OSError, which a time-out is too."""
    from filelock import FileLock

    files.make_folder(home.own)
    with FileLock(home.own / "lock", mode=0o600).acquire(LOCK_TIMEOUT_SECONDS, poll_interval=0.002):
        yield


def _progress(facts: Facts, unsaved: Facts | None = None) -> tuple[int, int]:
    """Rises with every reset, charge and turn that is saved."""
    weight = sum(sums[0] + sums[2] for sums in facts.rows.values())
    return facts.since_ms, weight - (_progress(unsaved)[1] if unsaved else 0)


class StateFile:
    """Blocking, and for one thread at a time; only `has_changed` may be called beside it."""

    def __init__(self, home: Home, clock: Callable[[], int] = now_ms) -> None:
        self._home, self._clock = home, clock
        self._path, self._copy = home.state, home.own / "last-good.json"
        self._name = home.own / "installation"
        self._facts: Facts | None = None
        self._encoder: codec.Encoder | None = None
        self._unsaved = Facts()
        self._known: tuple[files.Signature, ...] = ()
        self._known_copy: files.Signature = None
        self._pinned: BufferedReader | None = None
        self._must_write = False
        self._newer = ""
        self._folded_ms = 0
        self.refreshes = 0
        """Counts the outside changes taken in. It rises before `has_changed` turns false."""

    def has_changed(self) -> bool:
        """Whether another process has written or removed the file. Costs one `stat`."""
        try:
            found = files.signature(self._path)
            if found not in self._known:
                return found != files.signature(self._path) or found not in self._known
            # A second reset leaves the file as absent as the first did.
            return found is None and files.signature(self._copy) != self._known_copy
        except OSError:
            return False

    def read(self) -> Outcome:
        """The stored facts, without changing anything on disk."""
        outcome = Outcome()
        self._refresh(outcome, may_write=False)
        outcome.facts, outcome.failure = self._facts, self._newer
        return outcome

    def sync(self, changes: Facts) -> Outcome:
        """Take in others' changes and write these. What can't be written is kept for next time."""
        outcome = Outcome()
        before = self._facts
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(self._home))
            except OSError as error:
                outcome.failure = self._cannot_save(error)
                outcome.is_locked_out = isinstance(error, TimeoutError)
            may_write = not outcome.failure
            self._refresh(outcome, may_write)
            self._add(changes)
            try:
                while may_write and not self._write():
                    self._refresh(outcome, may_write)
            except OSError as error:
                outcome.failure = self._cannot_save(error)
        outcome.failure = self._newer or outcome.failure
        if self._facts is not before:
            outcome.facts = self._current.copy()
        return outcome

    def reset(self, tallies: dict[str, Tally] | None = None) -> Facts:
        """Remove the file, and return what it held. Sessions' tallies live on in the copy."""
        with ExitStack() as stack:
            # A guard that is stuck with the lock, or a full disk, must not prevent a reset.
            with suppress(OSError):
                stack.enter_context(locked(self._home))
            self._refresh(Outcome(), may_write=False)
            cleared = self._current
            if self._newer or self._must_write:
                self._keep_aside("replaced")
            if not cleared.teams:  # which must still hear of what these would pass over
                cleared.tallies.update(tallies or {})
            self._void(cleared, self._clock())
            try:
                self._path.unlink(missing_ok=True)
            except OSError as error:
                raise UserError(f"Can't remove {self._path}: {error.strerror}.") from None
            files.sync_folder(self._path.parent)
        return cleared

    @property
    def _current(self) -> Facts:
        assert self._facts is not None
        return self._facts

    def _cannot_save(self, error: OSError) -> str:
        reason = error.strerror or "another process holds its lock"
        return f"Can't save {self._path}: {reason}. Limits still hold, from memory."

    def _add(self, changes: Facts) -> None:
        self._current.merge(changes)
        self._unsaved.merge(changes)
        if not self._current.teams:  # nothing counts them
            self._current.retired, self._unsaved.retired = {}, {}
        if self._encoder:
            self._encoder.refresh(changes)

    def _drop_unsaved_rows(self) -> None:
        """Before the facts in memory are taken over, as those hold them already."""
        self._unsaved.rows, self._unsaved.retired = {}, {}

    def _take(self, facts: Facts) -> None:
        unsaved, self._unsaved = self._unsaved, Facts(facts.epoch)
        self._facts, self._encoder = facts, None
        self._add(unsaved)

    def _refresh(self, outcome: Outcome, may_write: bool) -> None:
        if self._facts is not None and not self.has_changed():
            return
        self.refreshes += 1
        was_present, self._newer = any(self._known), ""
        try:
            document = self._read_state()
        except FileNotFoundError:
            self._after_removal(was_present, outcome, may_write)
        except codec.NewerError as error:
            self._newer = (
                f"{self._path} has format version {error}, from a newer hydra-budgeter, and is "
                "left as it is. Spend is counted in memory only: upgrade, or run `budgeter reset`."
            )
            self._take_best_known()
        except (codec.DamagedError, OSError):
            self._recover(outcome, may_write)
        else:
            facts, self._must_write = document.facts, document.version < codec.VERSION
            previous = self._facts or (self._read_copy(Facts()) if self._must_write else None)
            if previous and previous.epoch != facts.epoch:
                outcome.was_reset = self._facts is not None and not self._must_write
                if previous.installation != facts.installation:
                    self._drop_unsaved_rows()
                facts.take_over_from(previous)
            if self._must_write and may_write:
                kept = self._keep_aside("npm")
                outcome.notes.append(f"Took over the npm package's state file; {kept}.")
            self._take(facts)

    def _read_state(self) -> codec.Document:
        for _ in range(10):
            self._known = (None,)
            try:
                file = self._pin(self._path)
            except (FileNotFoundError, NotADirectoryError):
                raise FileNotFoundError from None
            except OSError:
                with suppress(OSError):
                    self._known = (files.signature(self._path),)
                raise
            found = files.signature(file.fileno())
            self._known, written_ms = (found,), found[1] // 1_000_000 if found else 0
            try:
                return codec.decode(file.read(), written_ms, self._clock())
            except codec.DamagedError:
                if not 0 <= now_ms() - written_ms < _SETTLE_MS:
                    raise
                time.sleep(_SETTLE_MS / 4000)
        raise codec.DamagedError

    def _pin(self, path: Path) -> BufferedReader:
        """While a file is open its inode number can't be reused, so signatures stay unique."""
        file = open(path, "rb")  # noqa: SIM115
        if self._pinned:
            self._pinned.close()
        self._pinned = file
        return file

    def _read_document_copy(self) -> codec.Document | None:
        try:
            self._known_copy = files.signature(self._copy)
            return codec.decode(self._copy.read_bytes(), 0, self._clock())
        except (OSError, codec.DamagedError, codec.NewerError):
            return None

    def _read_copy(self, otherwise: Facts) -> Facts:
        copy = self._read_document_copy()
        return copy.facts if copy else otherwise

    def _after_removal(self, was_present: bool, outcome: Outcome, may_write: bool) -> None:
        self._must_write = False
        copy = self._read_document_copy()
        is_known = copy and self._facts and copy.facts.epoch == self._facts.epoch
        if copy and copy.is_reset and not (is_known and was_present):
            outcome.was_reset = self._facts is not None and not is_known
            self._take(copy.facts)
            return
        previous = copy.facts if copy and not copy.is_reset else self._facts
        if previous is self._facts:
            self._drop_unsaved_rows()
        outcome.was_reset = outcome.was_removed = previous is not None
        at_ms = self._clock()
        if previous and self._facts is None and (folder := files.signature(self._path.parent)):
            # Nobody saw the removal, but it was no later than the folder's last change.
            at_ms = min(at_ms, max(folder[1] // 1_000_000, previous.latest_ms))
        self._take(self._void(previous or Facts(), at_ms, may_write))

    def _void(self, previous: Facts, at_ms: int, may_write: bool = True) -> Facts:
        fresh = previous.after_reset(os.urandom(6).hex(), at_ms)
        if may_write:
            try:
                files.replace(self._copy, codec.Encoder(fresh).encode(is_reset=True))
            except OSError:
                with suppress(OSError):
                    self._copy.unlink()  # or a recovery would bring the cleared charges back
            self._known_copy = files.signature(self._copy)
        return fresh

    def _take_best_known(self) -> None:
        """Another process may have written the copy since this one last read the file."""
        copy, known = self._read_document_copy(), self._facts
        if copy and (known is None or _progress(copy.facts) > _progress(known, self._unsaved)):
            self._take(copy.facts)
        elif known is None:
            resets = [each.at_ms for each in read_events(self._home) if each.is_full_reset]
            facts = Facts().after_reset(os.urandom(6).hex(), max(resets, default=0))
            with suppress(OSError, ValueError):  # or the team would count the records twice
                facts.installation = self._name.read_text() or facts.installation
            self._take(facts)

    def _recover(self, outcome: Outcome, may_write: bool) -> None:
        self._take_best_known()
        self._must_write = True
        outcome.recovery = f"{self._path} is damaged. The figures are from the last good copy."
        if may_write:
            outcome.recovery = (
                f"{self._path} was damaged; {self._keep_aside('damaged')}. "
                "The total was recovered from the last good copy and hydra's records."
            )

    def _keep_aside(self, label: str) -> str:
        """By copying: were the file ever absent, that would be a reset."""
        aside = self._path.with_name(f"{self._path.name}.{label}-{self._clock()}")
        try:
            files.replace(aside, self._path.read_bytes())
        except OSError as error:
            return f"no copy of it could be kept ({error.strerror})"
        return f"it is kept as {aside.name}"

    def _write(self) -> bool:
        """False if the file was changed without the lock meanwhile, and nothing was written."""
        if self._newer or (self._unsaved.is_empty() and not self._must_write):
            return True
        if abs(self._clock() - self._folded_ms) > HOUR_MS:
            self._folded_ms = self._clock()
            if (folded := self._current.folded(self._folded_ms)) != self._current:
                self._facts, self._encoder = folded, None
        self._encoder = self._encoder or codec.Encoder(self._current)
        data, draft = self._encoder.encode(), self._home.own / ".state.draft"
        with files.staged(draft, data, durable=True):
            if self.has_changed():
                return False
            written = files.signature(draft)
            self._known = (*self._known, written)
            previous, self._pinned = self._pinned, None
            self._pin(draft)
            os.replace(draft, self._path)
            self._known = (written,)
            if previous:
                previous.close()
        self._unsaved, self._must_write = Facts(self._current.epoch), False
        files.sync_folder(self._path.parent)
        with suppress(OSError):
            files.replace(self._copy, data)
            name = self._current.installation.encode()
            if self._current.teams and not (
                self._name.exists() and self._name.read_bytes() == name
            ):
                files.replace(self._name, name)
        return True
