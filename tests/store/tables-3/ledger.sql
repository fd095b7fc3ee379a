-- A ledger with the third version of the tables, as release 0.2.0 wrote it.
PRAGMA journal_mode = WAL;
PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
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
, main_folder TEXT NOT NULL DEFAULT '', branch TEXT NOT NULL DEFAULT '', miss_micro_cents INTEGER NOT NULL DEFAULT 0, origin TEXT NOT NULL DEFAULT '');
INSERT INTO entries VALUES(4,'desk-0-1',1784116800000,1,'hydra','before','a','m','/work/gone','USD',800000000,0,0,'hydra','reading','','','',0,0,0,0,0,'','',0,'');
INSERT INTO entries VALUES(9,'desk-0-4',1784116800000,2,'hydra','reported','a','m','/work/app','USD',0,0,1,'hydra','prompt','desk-0-3','','example.org/acme/app',0,0,0,0,0,'','',0,'');
INSERT INTO entries VALUES(10,'desk-0-5',1784116800000,2,'hydra','reported','a','m','/work/app','USD',200000000,0,0,'hydra','reading','desk-0-3','','example.org/acme/app',0,0,0,0,0,'','',0,'');
INSERT INTO entries VALUES(13,'desk-0-7',1784116800000,2,'hydra','logged','b','m','/work/app','USD',0,0,1,'hydra','prompt','desk-0-6','','example.org/acme/app',0,0,0,0,0,'','',0,'');
INSERT INTO entries VALUES(15,'call-1#0',1784116800000,2,'hydra','logged','b','m','/work/app','USD',100000000,0,0,'hydra','call','desk-0-6','','example.org/acme/app',1000,1000,0,0,0,'','',0,'');
INSERT INTO entries VALUES(16,'call-2#0',1784116800000,2,'hydra','logged','b','m','/work/app','USD',400000000,0,0,'hydra','call','desk-0-6','helper','example.org/acme/app',4000,4000,0,0,0,'','',0,'');
INSERT INTO entries VALUES(21,'call-at-zero#0',1784116800000,2,'hydra','logged','','newcomer','','USD',0,0,0,'hydra','call','','','',3000,3000,0,0,0,'','',0,'desk-0');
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
, member TEXT NOT NULL DEFAULT '');
CREATE TABLE facts (
    position INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    session TEXT NOT NULL,
    body TEXT NOT NULL
);
INSERT INTO facts VALUES(1,'["Reset","migrated-0ec54b39-0"]','Reset','','{"id":"migrated-0ec54b39-0","at_ms":1798270098376,"era":1,"account":{"budget":"","scope":"","owner":"","team":""},"voids_until_ms":1798270098376,"removed_position":0,"is_undone":false}');
INSERT INTO facts VALUES(6,'["Counted",{"owner":"hydra","id":"before"}]','Counted','["hydra","before"]','{"session":{"owner":"hydra","id":"before"},"who":{"agent":"a","model":"m","folder":"/work/gone"},"tally":{"total_micro_cents":800000000,"currency":"","at_ms":1784116800000,"prepaid":{"micro_cents":0,"at_ms":0,"era":0},"aside":[],"overlap":{"calls_ahead":[],"readings_ahead_micro_cents":800000000,"call_ms":0,"reading_ms":1784116800000}}}');
INSERT INTO facts VALUES(8,'["Reset","desk-0-2"]','Reset','','{"id":"desk-0-2","at_ms":1784116800000,"era":2,"account":{"budget":"","scope":"","owner":"","team":""},"voids_until_ms":0,"removed_position":0,"is_undone":false}');
INSERT INTO facts VALUES(11,'["Counted",{"owner":"hydra","id":"reported"}]','Counted','["hydra","reported"]','{"session":{"owner":"hydra","id":"reported"},"who":{"agent":"a","model":"m","folder":"/work/app"},"tally":{"total_micro_cents":200000000,"currency":"","at_ms":1784116800000,"prepaid":{"micro_cents":0,"at_ms":0,"era":0},"aside":[],"overlap":{"calls_ahead":[],"readings_ahead_micro_cents":200000000,"call_ms":0,"reading_ms":1784116800000}}}');
INSERT INTO facts VALUES(12,'["Habit","a"]','Habit','','{"agent":"a","model":"m","turn_costs_micro_cents":[],"counted":"reported"}');
INSERT INTO facts VALUES(14,'["Habit","b"]','Habit','','{"agent":"b","model":"m","turn_costs_micro_cents":[],"counted":"calls"}');
INSERT INTO facts VALUES(17,'["Counted",{"owner":"hydra","id":"logged"}]','Counted','["hydra","logged"]','{"session":{"owner":"hydra","id":"logged"},"who":{"agent":"b","model":"m","folder":"/work/app"},"tally":{"total_micro_cents":0,"currency":"","at_ms":0,"prepaid":{"micro_cents":0,"at_ms":0,"era":0},"aside":[],"overlap":{"calls_ahead":[["b",500000000]],"readings_ahead_micro_cents":0,"call_ms":1784116800000,"reading_ms":0}}}');
INSERT INTO facts VALUES(18,'["Warned",{"budget":"total","scope":"","owner":"","team":""}]','Warned','','{"account":{"budget":"total","scope":"","owner":"","team":""},"era":2,"opened_ms":0,"fired":{"soft_micro_cents":500000000,"hard_micro_cents":-1},"at_ms":1784116800000,"unseen":""}');
INSERT INTO facts VALUES(19,'["CaughtUp"]','CaughtUp','','{"horizon_ms":0,"era":2,"has_baselines":true,"logs_from_ms":0,"unmetered":[]}');
INSERT INTO facts VALUES(20,'["Unpriced","","newcomer"]','Unpriced','','{"agent":"","model":"newcomer","at_ms":1784116800000,"cause":""}');
INSERT INTO facts VALUES(22,'["Habit",""]','Habit','','{"agent":"","model":"newcomer","turn_costs_micro_cents":[],"counted":""}');
INSERT INTO facts VALUES(23,'["Named",{"owner":"hydra","id":"logged"}]','Named','["hydra","logged"]','{"session":{"owner":"hydra","id":"logged"},"title":"","who":{"agent":"","model":"newcomer","folder":"","project":"","main_folder":""},"is_interactive":false}');
CREATE TABLE running (writer TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE head (revision INTEGER NOT NULL, body TEXT NOT NULL);
INSERT INTO head VALUES(8,'{"installation":"6a1c395106e8","position":23,"first_position":0,"era":2,"cleared_era":2,"cleared_position":8,"cleared_at_ms":1784116800000,"shown_position":23,"shown_signature":[2146486,1798710599940658376,556],"is_file_due":false,"aside_label":""}');
CREATE TABLE migrated (era INTEGER NOT NULL, data TEXT NOT NULL);
CREATE TABLE totals (
    era INTEGER, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (era, currency)
) WITHOUT ROWID;
INSERT INTO totals VALUES(1,'USD',800000000,0,0,4);
INSERT INTO totals VALUES(2,'USD',700000000,0,2,21);
CREATE TABLE daily_sums (
    day_ms INTEGER, era INTEGER,
    agent TEXT, model TEXT, folder TEXT, project TEXT, main_folder TEXT, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (day_ms, era, agent, model, folder, project, main_folder, currency)
) WITHOUT ROWID;
INSERT INTO daily_sums VALUES(1784073600000,1,'a','m','/work/gone','','','USD',800000000,0,0,4);
INSERT INTO daily_sums VALUES(1784073600000,2,'','newcomer','','','','USD',0,0,0,21);
INSERT INTO daily_sums VALUES(1784073600000,2,'a','m','/work/app','example.org/acme/app','','USD',200000000,0,1,10);
INSERT INTO daily_sums VALUES(1784073600000,2,'b','m','/work/app','example.org/acme/app','','USD',500000000,0,1,16);
CREATE TABLE session_sums (
    owner TEXT, session TEXT, day_ms INTEGER, era INTEGER,
    agent TEXT, model TEXT, folder TEXT, project TEXT, main_folder TEXT, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER,
    input_tokens INTEGER, output_tokens INTEGER,
    cache_write_tokens INTEGER, cache_read_tokens INTEGER,
    miss_micro_cents INTEGER, subagent_micro_cents INTEGER,
    context_tokens INTEGER, position INTEGER,
    PRIMARY KEY (owner, session, day_ms, era, agent, model, folder, project, main_folder, currency)
) WITHOUT ROWID;
INSERT INTO session_sums VALUES('hydra','before',1784073600000,1,'a','m','/work/gone','','','USD',800000000,0,0,0,0,0,0,0,0,0,4);
INSERT INTO session_sums VALUES('hydra','logged',1784073600000,2,'','newcomer','','','','USD',0,0,0,3000,0,0,0,0,0,3000,21);
INSERT INTO session_sums VALUES('hydra','logged',1784073600000,2,'b','m','/work/app','example.org/acme/app','','USD',500000000,0,1,5000,0,0,0,0,400000000,4000,16);
INSERT INTO session_sums VALUES('hydra','reported',1784073600000,2,'a','m','/work/app','example.org/acme/app','','USD',200000000,0,1,0,0,0,0,0,0,0,10);
CREATE INDEX entries_by_time ON entries (at_ms);
CREATE INDEX facts_by_session ON facts (session);
CREATE INDEX session_sums_by_position ON session_sums (position);
CREATE INDEX entries_by_session ON entries (session, at_ms);
COMMIT;
PRAGMA user_version = 3;
