-- Sums of the entries, which a process and a report start from. `day_ms` is the start of a day in
-- UTC, and `position` that of the last entry in the sum.

CREATE TABLE totals (
    reset_number INTEGER, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (reset_number, currency)
) WITHOUT ROWID;

CREATE TABLE daily_sums (
    day_ms INTEGER, reset_number INTEGER,
    agent TEXT, model TEXT, folder TEXT, project TEXT, main_folder TEXT, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (day_ms, reset_number, agent, model, folder, project, main_folder, currency)
) WITHOUT ROWID;

-- `context_tokens` is that of the last entry.
CREATE TABLE session_sums (
    owner TEXT, session TEXT, day_ms INTEGER, reset_number INTEGER,
    agent TEXT, model TEXT, folder TEXT, project TEXT, main_folder TEXT, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER,
    input_tokens INTEGER, output_tokens INTEGER,
    cache_write_tokens INTEGER, cache_read_tokens INTEGER,
    miss_micro_cents INTEGER, subagent_micro_cents INTEGER,
    context_tokens INTEGER, position INTEGER,
    PRIMARY KEY (owner, session, day_ms, reset_number, agent, model, folder, project, main_folder, currency)
) WITHOUT ROWID;

CREATE INDEX session_sums_by_position ON session_sums (position);
