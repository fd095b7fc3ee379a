-- The three tables of rows draw their positions from one counter, so together they are one log.

CREATE TABLE entries (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    at_ms INTEGER NOT NULL,
    reset_number INTEGER NOT NULL,
    owner TEXT NOT NULL,
    session TEXT NOT NULL,
    agent TEXT NOT NULL,
    model TEXT NOT NULL,
    folder TEXT NOT NULL,
    project TEXT NOT NULL,
    main_folder TEXT NOT NULL,
    currency TEXT NOT NULL,
    micro_cents INTEGER NOT NULL,
    estimated_micro_cents INTEGER NOT NULL,
    turns INTEGER NOT NULL,
    source TEXT NOT NULL,
    basis TEXT NOT NULL,
    turn TEXT NOT NULL,
    subagent TEXT NOT NULL,
    branch TEXT NOT NULL,
    context_tokens INTEGER NOT NULL,
    input_tokens INTEGER NOT NULL,
    output_tokens INTEGER NOT NULL,
    cache_write_tokens INTEGER NOT NULL,
    cache_read_tokens INTEGER NOT NULL,
    miss_micro_cents INTEGER NOT NULL,
    origin TEXT NOT NULL,
    tier TEXT NOT NULL,
    hour_write_tokens INTEGER NOT NULL,
    web_searches INTEGER NOT NULL,
    is_us_only INTEGER NOT NULL,
    guess_micro_cents INTEGER,
    covered_micro_cents INTEGER NOT NULL,
    missed_tokens INTEGER NOT NULL,
    expired_micro_cents INTEGER NOT NULL
);
CREATE INDEX entries_by_time ON entries (at_ms);
CREATE INDEX entries_by_session ON entries (session, at_ms);
CREATE INDEX entries_recovered ON entries (at_ms) WHERE origin = 'recovered';
CREATE INDEX entries_without_price ON entries (model) WHERE guess_micro_cents IS NOT NULL;

CREATE TABLE incidents (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    at_ms INTEGER NOT NULL,
    kind TEXT NOT NULL,
    fact TEXT NOT NULL,
    advice TEXT NOT NULL,
    owner TEXT NOT NULL,
    session TEXT NOT NULL,
    budget TEXT NOT NULL,
    member TEXT NOT NULL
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
CREATE INDEX facts_by_log ON facts (json_extract(body, '$.log')) WHERE kind = 'LogRead';

-- Each process's running turns and estimates. A row counts only while its process lives.
CREATE TABLE running (writer TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;

-- One row: `Head` in database.py, as JSON, and a number that every change of the log raises.
CREATE TABLE head (revision INTEGER NOT NULL, body TEXT NOT NULL);
