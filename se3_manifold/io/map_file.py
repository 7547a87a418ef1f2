"""Opens the state file that `map_file` names, without ever writing to it, and makes one for `replay --save-map`."""

import fcntl
import itertools
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from se3_manifold.errors import InputError
from se3_manifold.fusion.back.queries import KnownMap, known_map_of
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.readings import NO_STAMP, SECOND
from se3_manifold.fusion.records import Saved
from se3_manifold.fusion.roles import LOOP_CLOSURE
from se3_manifold.io.state import Store
from se3_manifold.io.state_reader import (
    DAMAGE,
    DAMAGE_CURE,
    is_marked_as_state_file,
    log_of,
    read_state,
    refuse_if_only_pages,
)
from se3_manifold.io.text import same_file

_COMMIT_EVERY = 60 * SECOND  # Of the bag. What is not committed waits in memory.


@contextmanager
def opened_map(config: FusionConfig) -> Iterator[tuple[FusionConfig, KnownMap | None]]:
    """The configuration with the map's datum, and the map. The file is read at once, and may then be replaced."""
    if not config.map_file:
        yield config, None
        return
    with closing(Store(config.two_d_mode)) as history:
        try:
            opened = _read(config, Path(config.map_file).expanduser(), history)
        except InputError as error:
            raise InputError(f'map_file: {error}'.replace(DAMAGE_CURE, 'Copy the map again.')) from None
        yield opened


def _read(config: FusionConfig, path: Path, history: Store) -> tuple[FusionConfig, KnownMap]:
    if config.state_file and same_file(path, Path(config.state_file).expanduser()):
        raise InputError(f'{path} is also the state_file, which is written. Give state_file another path, or none.')
    if not path.is_file():
        raise InputError(f'{path} {"is not a file" if path.exists() else "does not exist"}.')
    has_closures = any(source.role is LOOP_CLOSURE for source in config.sources.values())

    def copy_history(db: sqlite3.Connection, saved: Saved) -> None:
        """Only closures need the map's odometry, apart from its latest, without which it cannot be restored."""
        history.take_history_of(
            db, NO_STAMP if has_closures else min(one.odometry.stamp for one in saved.tracks.values())
        )

    if (saved := read_state(path, config.two_d_mode, read_more=copy_history)) is None:
        refuse_if_only_pages(path)
        raise InputError(f'{path} holds no map. `replay --save-map` makes one.')
    if saved.state.uses_map_file:
        raise InputError(f'{path} is the state_file of a robot that localised in another map, and is no map itself.')
    config = _with_datum(config, saved, path)
    try:
        return config, known_map_of(saved, history)
    except DAMAGE as error:
        raise InputError(f'{path} cannot be used: {error}') from None


def _with_datum(config: FusionConfig, saved: Saved, path: Path) -> FusionConfig:
    stored = saved.references.datum
    if stored and config.datum and stored != config.datum:
        raise InputError(f'{path} has {stored}, and the configuration another datum. Leave `datum` out.')
    if not stored and config.awaits_datum:
        raise InputError(f'{path} has no datum, so GNSS fixes have no place in it. Set `datum`, or leave GNSS out.')
    return replace(config, datum=stored or config.datum)


class MapWriter:
    """A state file that is built beside its path, and takes that path only once it is whole."""

    def __init__(self, stack: ExitStack, path: str | Path, two_d_mode: bool) -> None:
        """Raises InputError if there is a file at the path that is not a state file, or that a node has open."""
        self._name, self._path = path, Path(path).expanduser().resolve()
        self._check_former()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(prefix=f'.{self._path.name}.', dir=self._path.parent)
        except OSError as error:
            raise InputError(f'{path}: cannot be written: {error.strerror}.') from None
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        self._partial = Path(folder) / 'map.db'
        self.store = stack.enter_context(closing(Store(two_d_mode, self._partial)))
        self.store.notices.take_all()  # That a new map is started is no news.
        self._committed_at = NO_STAMP

    def is_due(self, map_time: int) -> bool:
        """Whether the caller should commit now."""
        if abs(map_time - self._committed_at) < _COMMIT_EVERY:
            return False
        self._committed_at = map_time
        return True

    def finish(self) -> str:
        """Call it after the last commit. Returns the name under which a former map is kept, or ''."""
        if self.store.error:
            raise InputError(f'{self._name}: {self.store.error}')
        self.store.close()
        self._check_former()
        backup = ''
        if self._path.exists() and self._path.stat().st_size:
            backup = next(name for n in itertools.count(1) if not os.path.exists(name := f'{self._path}.backup-{n}'))
            os.rename(self._path, backup)
            if log_of(self._path).exists():
                os.rename(log_of(self._path), log_of(Path(backup)))
        for leftover in (log_of(self._path), Path(f'{self._path}-shm')):
            leftover.unlink(missing_ok=True)
        os.rename(self._partial, self._path)
        return backup

    def _check_former(self) -> None:
        if not self._path.exists():
            return
        if not self._path.is_file() or (self._path.stat().st_size and not is_marked_as_state_file(self._path)):
            raise InputError(f'{self._name}: this is not a state file, and --save-map would destroy it.')
        with open(self._path, 'rb') as former:
            try:
                fcntl.flock(former, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f'{self._name}: a node has this state file open. Write the map elsewhere.') from None
