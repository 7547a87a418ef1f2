"""The state file's tables in each format version, and the way from one version to the next."""

import sqlite3
from contextlib import closing

from se3_manifold.io import state_records as stored

FORMAT_VERSION = 6
APPLICATION_ID = 0x5345334D  # 'SE3M'
# What each version adds to the one before.
_STATEMENTS = {
    1: (
        'CREATE TABLE notes (name TEXT PRIMARY KEY, data BLOB NOT NULL)',
        'CREATE TABLE vertices (key PRIMARY KEY, data BLOB NOT NULL)',
        'CREATE TABLE estimates (id INTEGER PRIMARY KEY, data BLOB NOT NULL)',
        'CREATE TABLE factors (serial INTEGER PRIMARY KEY, data BLOB NOT NULL)',
        'CREATE TABLE aliases (stamp INTEGER PRIMARY KEY, data BLOB NOT NULL)',
        'CREATE TABLE chunks (source TEXT, last INTEGER, first INTEGER, data BLOB NOT NULL,'
        ' PRIMARY KEY (source, last))',
    ),
    2: (
        'CREATE TABLE fingerprints (serial INTEGER PRIMARY KEY, data BLOB NOT NULL)',
        # A default rewrites no row, so even a file of many gigabytes is upgraded at once.
        'ALTER TABLE aliases ADD COLUMN written INTEGER NOT NULL DEFAULT {horizon}',
    ),
    3: (),  # Only the records have more fields.
    4: (),  # Likewise, and there are notes on biases.
    5: (),  # Likewise, and there are anchors and places.
    6: (
        'CREATE TABLE logs (id INTEGER PRIMARY KEY, data BLOB NOT NULL)',
        'CREATE TABLE pages (log INTEGER, number INTEGER, data BLOB NOT NULL, PRIMARY KEY (log, number))',
    ),
}


def version_of(db: sqlite3.Connection) -> int:
    return db.execute('PRAGMA user_version').fetchone()[0]


def has_pages_table(db: sqlite3.Connection) -> bool:
    return bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = 'pages'").fetchone())


def holds_pages(db: sqlite3.Connection) -> bool:
    return has_pages_table(db) and bool(db.execute('SELECT 1 FROM logs').fetchone())


def upgrade(db: sqlite3.Connection, two_d_mode: bool, horizon: int = 0, to: int = FORMAT_VERSION) -> None:
    """Brings an empty or older database up to date, in the caller's transaction. `horizon` is its latest time."""
    version = version_of(db)
    for step in range(version + 1, to + 1):
        for statement in _STATEMENTS[step]:
            db.execute(statement.format(horizon=int(horizon)))
        db.execute(f'PRAGMA user_version = {step}')
    if version == 0:
        db.execute(f'PRAGMA application_id = {APPLICATION_ID}')
        db.execute('INSERT INTO notes VALUES (?, ?)', (stored.TWO_D_MODE_NOTE, stored.pack(two_d_mode)))


def scratch_database(two_d_mode: bool, version: int = FORMAT_VERSION) -> sqlite3.Connection:
    """Empty tables, in a file that SQLite makes once they outgrow its cache, and deletes on closing."""
    db = sqlite3.connect('', isolation_level=None, check_same_thread=False)
    db.execute('PRAGMA journal_mode = MEMORY')
    db.execute('PRAGMA synchronous = OFF')
    upgrade(db, two_d_mode, to=version)
    return db


def check_tables(db: sqlite3.Connection) -> None:
    """Raises ValueError unless the tables are those of the database's version. No checksum covers them."""
    if (version := version_of(db)) not in _STATEMENTS:
        raise ValueError(f'it claims the format version {version}')
    with closing(scratch_database(False, version)) as model:
        for (table,) in model.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
            query = 'SELECT name, type, pk FROM pragma_table_info(?)'
            if db.execute(query, (table,)).fetchall() != model.execute(query, (table,)).fetchall():
                raise ValueError(f'its table {table} is not as it was made')
