-- The three tables of rows draw their positions from one counter, so together they are one log.
PRAGMA user_version = 1;

CREATE TABLE entries (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    at_ms INTEGER NOT NULL,
    era INTEGER NOT NULL,
    owner TEXT NOT NULL,
    session TEXT NOT NULL,
    agent TEXT NOT NULL,
    model TEXT NOT NULL,
    folder TEXT NOT NULL,
    currency TEXT NOT NULL,
    micro_cents INTEGER NOT NULL,
    estimated_micro_cents INTEGER NOT NULL,
    turns INTEGER NOT NULL,
    source TEXT NOT NULL,
    basis TEXT NOT NULL,
    turn TEXT NOT NULL,
    subagent TEXT NOT NULL,
    project TEXT NOT NULL,
    context_tokens INTEGER NOT NULL,
    input_tokens INTEGER NOT NULL,
    output_tokens INTEGER NOT NULL,
    cache_write_tokens INTEGER NOT NULL,
    cache_read_tokens INTEGER NOT NULL
);
CREATE INDEX entries_by_time ON entries (at_ms);

CREATE TABLE incidents (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    at_ms INTEGER NOT NULL,
    kind TEXT NOT NULL,
    fact TEXT NOT NULL,
    advice TEXT NOT NULL,
    owner TEXT NOT NULL,
    session TEXT NOT NULL,
    budget TEXT NOT NULL
);

-- Resets, grants, tallies and the other small rows of core/rows.py, each as JSON.
-- `session` is empty unless the fact is loaded only with that session.
CREATE TABLE facts (
    position INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    session TEXT NOT NULL,
    body TEXT NOT NULL
);
CREATE INDEX facts_by_session ON facts (session);

-- Each process's running turns and estimates. A row counts only while its process lives.
CREATE TABLE running (writer TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;

-- Sums of the entries, which a process starts from. `day_ms` is the start of a day in UTC, and
-- `position` that of the last entry in the sum.
CREATE TABLE totals (
    era INTEGER, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (era, currency)
) WITHOUT ROWID;

CREATE TABLE daily_sums (
    day_ms INTEGER, era INTEGER, agent TEXT, model TEXT, folder TEXT, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (day_ms, era, agent, model, folder, currency)
) WITHOUT ROWID;

CREATE TABLE session_sums (
    owner TEXT, session TEXT,
    day_ms INTEGER, era INTEGER, agent TEXT, model TEXT, folder TEXT, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (owner, session, day_ms, era, agent, model, folder, currency)
) WITHOUT ROWID;
CREATE INDEX session_sums_by_position ON session_sums (position);

-- One row: `Head` in database.py, as JSON, and a number that every change of the log raises.
CREATE TABLE head (revision INTEGER NOT NULL, body TEXT NOT NULL);

-- The last state file of format 2 that was taken in, zipped, in base 64. A later one adds only its difference.
CREATE TABLE migrated (era INTEGER NOT NULL, data TEXT NOT NULL);
