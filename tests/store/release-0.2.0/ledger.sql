BEGIN TRANSACTION;
CREATE TABLE daily_sums (
    day_ms INTEGER, era INTEGER,
    agent TEXT, model TEXT, folder TEXT, project TEXT, main_folder TEXT, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (day_ms, era, agent, model, folder, project, main_folder, currency)
) WITHOUT ROWID;
INSERT INTO "daily_sums" VALUES(1798416000000,-1,'claude','claude-opus-4-8','/work/old','','','USD',3200000000,0,0,11);
INSERT INTO "daily_sums" VALUES(1798675200000,1,'work','gpt-5','/home/user','','','USD',1600000000,0,1,22);
INSERT INTO "daily_sums" VALUES(1798675200000,2,'claude','','/work/my app','','','USD',0,0,1,68);
INSERT INTO "daily_sums" VALUES(1798675200000,2,'claude','claude-opus-4-8','/work/my app','','','USD',75000000,0,0,76);
INSERT INTO "daily_sums" VALUES(1798675200000,2,'codex','gpt-5','/work/app','','','USD',300000000,0,2,61);
INSERT INTO "daily_sums" VALUES(1798675200000,2,'work','gpt-5','/home/user','','','USD',400000000,0,1,35);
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
    origin TEXT NOT NULL
);
INSERT INTO "entries" VALUES(11,'claude:msg_imported#0',1798473976863,-1,'terminal:claude','0199a000-0000-7000-8000-00000000000a','claude','claude-opus-4-8','/work/old','','','USD',3200000000,0,0,'terminal','call','','','',32000,32000,1,0,0,0,'found');
INSERT INTO "entries" VALUES(18,'hydra-9fcb3ff553-4',1798733186736,1,'hydra','hydra_session_c6b117aab5e9d43e','work','gpt-5','/home/user','','','USD',0,0,1,'hydra','prompt','hydra-9fcb3ff553-3','','',0,0,0,0,0,0,'hydra-9fcb3ff553');
INSERT INTO "entries" VALUES(22,'codex:8e92cc90-edff-40b9-9583-7a2accc70491#0',1798733186771,1,'hydra','hydra_session_c6b117aab5e9d43e','work','gpt-5','/home/user','','','USD',1600000000,0,0,'hydra','call','hydra-9fcb3ff553-3','','',16000,16000,0,0,0,0,'hydra-9fcb3ff553');
INSERT INTO "entries" VALUES(34,'hydra-9fcb3ff553-10',1798733187474,2,'hydra','hydra_session_c6b117aab5e9d43e','work','gpt-5','/home/user','','','USD',0,0,1,'hydra','prompt','hydra-9fcb3ff553-9','','',0,0,0,0,0,0,'hydra-9fcb3ff553');
INSERT INTO "entries" VALUES(35,'codex:a14fcb3d-be2f-4543-bd26-0f35d5b4836a#0',1798733187493,2,'hydra','hydra_session_c6b117aab5e9d43e','work','gpt-5','/home/user','','','USD',400000000,0,0,'hydra','call','hydra-9fcb3ff553-9','','',4000,4000,0,0,0,0,'hydra-9fcb3ff553');
INSERT INTO "entries" VALUES(50,'proxy-c53bc848a9-4',1798733191343,2,'codex','pretend_5b0e995a4102','codex','gpt-5','/work/app','','','USD',0,0,1,'wrap','prompt','proxy-c53bc848a9-3','','',0,0,0,0,0,0,'proxy-c53bc848a9');
INSERT INTO "entries" VALUES(54,'proxy-c53bc848a9-5',1798733191371,2,'codex','pretend_5b0e995a4102','codex','gpt-5','/work/app','','','USD',100000000,0,0,'wrap','reading','proxy-c53bc848a9-3','','',1000,0,0,0,0,0,'proxy-c53bc848a9');
INSERT INTO "entries" VALUES(57,'proxy-c53bc848a9-9',1798733191433,2,'codex','pretend_5b0e995a4102','codex','gpt-5','/work/app','','','USD',0,0,1,'wrap','prompt','proxy-c53bc848a9-8','','',1000,0,0,0,0,0,'proxy-c53bc848a9');
INSERT INTO "entries" VALUES(61,'codex:175784cf-c735-42d8-ab37-035517add2d4#0',1798733191661,2,'codex','pretend_5b0e995a4102','codex','gpt-5','/work/app','','','USD',200000000,0,0,'wrap','call','proxy-c53bc848a9-8','','',2000,2000,0,0,0,0,'proxy-c53bc848a9');
INSERT INTO "entries" VALUES(68,'hooked-795e48108f-4',1798733192912,2,'terminal:claude','0199a000-0000-7000-8000-00000000000b','claude','','/work/my app','','','USD',0,0,1,'terminal','prompt','hooked-795e48108f-3','','',0,0,0,0,0,0,'hooked-795e48108f');
INSERT INTO "entries" VALUES(71,'claude:9014f77d-c157-43c3-9c01-282b60a461dd#0',1798733193285,2,'terminal:claude','0199a000-0000-7000-8000-00000000000b','claude','claude-opus-4-8','/work/my app','','','USD',50000000,0,0,'terminal','call','hooked-795e48108f-3','','',500,500,1,0,0,0,'hooked-795e48108f');
INSERT INTO "entries" VALUES(76,'claude:e994c399-445e-4d82-a6e8-d0d02c5ea669#0',1798733193601,2,'terminal:claude','0199a000-0000-7000-8000-00000000000b','claude','claude-opus-4-8','/work/my app','','','USD',25000000,0,0,'terminal','call','hooked-795e48108f-3','','',250,250,1,0,0,0,'hooked-795e48108f');
CREATE TABLE facts (
    position INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    session TEXT NOT NULL,
    body TEXT NOT NULL
);
INSERT INTO "facts" VALUES(1,'["Reset","migrated-8b77917e-0"]','Reset','','{"id":"migrated-8b77917e-0","at_ms":1798733178614,"era":1,"account":{"budget":"","scope":"","owner":"","team":""},"voids_until_ms":1798733178614,"removed_position":0,"is_undone":false}');
INSERT INTO "facts" VALUES(3,'["TeamMark",{"budget":"ours","scope":"","owner":"","team":"default on team.example:6379 in USD"},""]','TeamMark','','{"budget":{"budget":"ours","scope":"","owner":"","team":"default on team.example:6379 in USD"},"member":"","last_reset_ms":0,"from_ms":0,"from_era":1,"member_reset_ms":0}');
INSERT INTO "facts" VALUES(4,'["TeamMark",{"budget":"each-of-us","scope":"","owner":"","team":"default on team.example:6379 in USD"},"ann"]','TeamMark','','{"budget":{"budget":"each-of-us","scope":"","owner":"","team":"default on team.example:6379 in USD"},"member":"ann","last_reset_ms":0,"from_ms":0,"from_era":1,"member_reset_ms":0}');
INSERT INTO "facts" VALUES(10,'["Habit","claude"]','Habit','','{"agent":"claude","model":"claude-opus-4-8","turn_costs_micro_cents":[],"counted":"calls"}');
INSERT INTO "facts" VALUES(12,'["Counted",{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000a"}]','Counted','["terminal:claude","0199a000-0000-7000-8000-00000000000a"]','{"session":{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000a"},"who":{"agent":"claude","model":"claude-opus-4-8","folder":"/work/old","project":"","main_folder":""},"tally":{"total_micro_cents":0,"currency":"","at_ms":0,"prepaid":{"micro_cents":0,"at_ms":0,"era":0,"turn":""},"aside":[],"overlap":{"calls_ahead":[["claude",3200000000]],"readings_ahead_micro_cents":0,"call_ms":1798473976863,"reading_ms":0}},"earlier_micro_cents":0,"context_tokens":32000}');
INSERT INTO "facts" VALUES(13,'["Named",{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000a"}]','Named','["terminal:claude","0199a000-0000-7000-8000-00000000000a"]','{"session":{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000a"},"title":"","who":{"agent":"claude","model":"claude-opus-4-8","folder":"/work/old","project":"","main_folder":""},"is_interactive":false}');
INSERT INTO "facts" VALUES(14,'["LogRead",{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000a"},"import of 0199a000-0000-7000-8000-00000000000a.jsonl"]','LogRead','["terminal:claude","0199a000-0000-7000-8000-00000000000a"]','{"session":{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000a"},"log":"import of 0199a000-0000-7000-8000-00000000000a.jsonl","since_ms":0,"read_ms":1798733182036,"marks":[{"name":"0199a000-0000-7000-8000-00000000000a.jsonl","position":243,"check":58972539,"notes":[]}]}');
INSERT INTO "facts" VALUES(20,'["Named",{"owner":"hydra","id":"hydra_session_c6b117aab5e9d43e"}]','Named','["hydra","hydra_session_c6b117aab5e9d43e"]','{"session":{"owner":"hydra","id":"hydra_session_c6b117aab5e9d43e"},"title":"","who":{"agent":"work","model":"gpt-5","folder":"/home/user","project":"","main_folder":""},"is_interactive":true}');
INSERT INTO "facts" VALUES(21,'["Habit","work"]','Habit','','{"agent":"work","model":"gpt-5","turn_costs_micro_cents":[],"counted":"calls"}');
INSERT INTO "facts" VALUES(31,'["Reset","command-498212fdc9-1"]','Reset','','{"id":"command-498212fdc9-1","at_ms":1798733187368,"era":2,"account":{"budget":"","scope":"","owner":"","team":""},"voids_until_ms":1798733187368,"removed_position":0,"is_undone":false}');
INSERT INTO "facts" VALUES(33,'["CaughtUp"]','CaughtUp','','{"horizon_ms":1795709178614,"era":2,"has_baselines":true,"logs_from_ms":1798733186344,"unmetered":[]}');
INSERT INTO "facts" VALUES(36,'["Counted",{"owner":"hydra","id":"hydra_session_c6b117aab5e9d43e"}]','Counted','["hydra","hydra_session_c6b117aab5e9d43e"]','{"session":{"owner":"hydra","id":"hydra_session_c6b117aab5e9d43e"},"who":{"agent":"work","model":"gpt-5","folder":"/home/user","project":"","main_folder":""},"tally":{"total_micro_cents":0,"currency":"","at_ms":0,"prepaid":{"micro_cents":0,"at_ms":0,"era":0,"turn":""},"aside":[],"overlap":{"calls_ahead":[["work",2000000000]],"readings_ahead_micro_cents":0,"call_ms":1798733187478,"reading_ms":0}},"earlier_micro_cents":0,"context_tokens":4000}');
INSERT INTO "facts" VALUES(37,'["LogRead",{"owner":"hydra","id":"hydra_session_c6b117aab5e9d43e"},"pretend_22d55326689b"]','LogRead','["hydra","hydra_session_c6b117aab5e9d43e"]','{"session":{"owner":"hydra","id":"hydra_session_c6b117aab5e9d43e"},"log":"pretend_22d55326689b","since_ms":1798733186433,"read_ms":1798733187492,"marks":[{"name":"rollout-pretend-pretend_22d55326689b.jsonl","position":923,"check":1084784634,"notes":["","gpt-5","","","","","record","",""]}]}');
INSERT INTO "facts" VALUES(38,'["Warned",{"budget":"each","scope":"hydra_session_c6b117aab5e9d43e","owner":"hydra","team":""}]','Warned','["hydra","hydra_session_c6b117aab5e9d43e"]','{"account":{"budget":"each","scope":"hydra_session_c6b117aab5e9d43e","owner":"hydra","team":""},"era":2,"opened_ms":1798733187493,"fired":{"soft_micro_cents":300000000,"hard_micro_cents":-1},"at_ms":1798733187493,"unseen":""}');
INSERT INTO "facts" VALUES(41,'["Grant","command-45864a6ce2-2"]','Grant','','{"id":"command-45864a6ce2-2","at_ms":1798733187976,"era":2,"account":{"budget":"total","scope":"","owner":"","team":""},"micro_cents":700000000,"until_ms":null,"is_revoked":false,"team_ms":1798733187976}');
INSERT INTO "facts" VALUES(43,'["Grant","command-a41d36be8c-2"]','Grant','','{"id":"command-a41d36be8c-2","at_ms":1798733189230,"era":2,"account":{"budget":"ours","scope":"","owner":"","team":"default on team.example:6379 in USD"},"micro_cents":900000000,"until_ms":null,"is_revoked":false,"team_ms":1798733189230}');
INSERT INTO "facts" VALUES(45,'["EventsRead","default on team.example:6379"]','EventsRead','','{"team":"default on team.example:6379","until_ms":1798733189268}');
INSERT INTO "facts" VALUES(48,'["Named",{"owner":"codex","id":"pretend_5b0e995a4102"}]','Named','["codex","pretend_5b0e995a4102"]','{"session":{"owner":"codex","id":"pretend_5b0e995a4102"},"title":"","who":{"agent":"codex","model":"gpt-5","folder":"/work/app","project":"","main_folder":""},"is_interactive":true}');
INSERT INTO "facts" VALUES(55,'["Warned",{"budget":"total","scope":"","owner":"","team":""}]','Warned','','{"account":{"budget":"total","scope":"","owner":"","team":""},"era":2,"opened_ms":1798733191371,"fired":{"soft_micro_cents":500000000,"hard_micro_cents":-1},"at_ms":1798733191371,"unseen":""}');
INSERT INTO "facts" VALUES(60,'["Habit","codex"]','Habit','','{"agent":"codex","model":"gpt-5","turn_costs_micro_cents":[],"counted":"calls"}');
INSERT INTO "facts" VALUES(62,'["Counted",{"owner":"codex","id":"pretend_5b0e995a4102"}]','Counted','["codex","pretend_5b0e995a4102"]','{"session":{"owner":"codex","id":"pretend_5b0e995a4102"},"who":{"agent":"codex","model":"gpt-5","folder":"/work/app","project":"","main_folder":""},"tally":{"total_micro_cents":100000000,"currency":"USD","at_ms":1798733191371,"prepaid":{"micro_cents":0,"at_ms":0,"era":0,"turn":""},"aside":[],"overlap":{"calls_ahead":[["codex",200000000]],"readings_ahead_micro_cents":100000000,"call_ms":1798733191441,"reading_ms":1798733191371}},"earlier_micro_cents":0,"context_tokens":2000}');
INSERT INTO "facts" VALUES(63,'["LogRead",{"owner":"codex","id":"pretend_5b0e995a4102"},"pretend_5b0e995a4102"]','LogRead','["codex","pretend_5b0e995a4102"]','{"session":{"owner":"codex","id":"pretend_5b0e995a4102"},"log":"pretend_5b0e995a4102","since_ms":0,"read_ms":1798733191460,"marks":[{"name":"rollout-pretend-pretend_5b0e995a4102.jsonl","position":461,"check":3358956396,"notes":["","gpt-5","","","","","record","",""]}]}');
INSERT INTO "facts" VALUES(64,'["Warned",{"budget":"each","scope":"pretend_5b0e995a4102","owner":"codex","team":""}]','Warned','["codex","pretend_5b0e995a4102"]','{"account":{"budget":"each","scope":"pretend_5b0e995a4102","owner":"codex","team":""},"era":2,"opened_ms":1798733191661,"fired":{"soft_micro_cents":300000000,"hard_micro_cents":-1},"at_ms":1798733191661,"unseen":""}');
INSERT INTO "facts" VALUES(74,'["Named",{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000b"}]','Named','["terminal:claude","0199a000-0000-7000-8000-00000000000b"]','{"session":{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000b"},"title":"","who":{"agent":"claude","model":"claude-opus-4-8","folder":"/work/my app","project":"","main_folder":""},"is_interactive":true}');
INSERT INTO "facts" VALUES(77,'["Counted",{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000b"}]','Counted','["terminal:claude","0199a000-0000-7000-8000-00000000000b"]','{"session":{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000b"},"who":{"agent":"claude","model":"claude-opus-4-8","folder":"/work/my app","project":"","main_folder":""},"tally":{"total_micro_cents":0,"currency":"","at_ms":0,"prepaid":{"micro_cents":0,"at_ms":0,"era":0,"turn":""},"aside":[],"overlap":{"calls_ahead":[["claude",75000000]],"readings_ahead_micro_cents":0,"call_ms":1798733193578,"reading_ms":0}},"earlier_micro_cents":0,"context_tokens":250}');
INSERT INTO "facts" VALUES(78,'["LogRead",{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000b"},"0199a000-0000-7000-8000-00000000000b"]','LogRead','["terminal:claude","0199a000-0000-7000-8000-00000000000b"]','{"session":{"owner":"terminal:claude","id":"0199a000-0000-7000-8000-00000000000b"},"log":"0199a000-0000-7000-8000-00000000000b","since_ms":1798733192764,"read_ms":1798733193601,"marks":[{"name":"0199a000-0000-7000-8000-00000000000b.jsonl","position":490,"check":2082104480,"notes":[]}]}');
INSERT INTO "facts" VALUES(84,'["TeamTotal",{"budget":"each-of-us","scope":"ann","owner":"","team":"default on team.example:6379 in USD"},""]','TeamTotal','','{"account":{"budget":"each-of-us","scope":"ann","owner":"","team":"default on team.example:6379 in USD"},"period":"","closes_ms":0,"last_reset_ms":0,"spent_micro_cents":0,"turns":0,"granted_micro_cents":0,"revoked_micro_cents":0,"made_ms":1798733178906,"selectors":"5ae1625b","reopens_ms":0,"lapses_ms":0}');
INSERT INTO "facts" VALUES(85,'["Delivered","default on team.example:6379"]','Delivered','','{"team":"default on team.example:6379","receipt":{"name":"hydra-9fcb3ff553-1","serial":12},"progress":[{"budget":"ours","terms":"9d816ced","position":76,"sortings":[{"name":"","soft_micro_cents":null,"hard_micro_cents":null,"turns":null,"period":null,"per":null,"agents":[],"models":[],"folders":[],"is_shared":false,"projects":[],"starts":{"day":0,"minute":0},"rolling_ms":null,"quota":null,"has_default_hard":false,"folder_names":[],"currency":"","is_of_policy":false}],"zones":[]},{"budget":"each-of-us","terms":"baa88d5a","position":76,"sortings":[{"name":"","soft_micro_cents":null,"hard_micro_cents":null,"turns":null,"period":null,"per":"member","agents":[],"models":[],"folders":[],"is_shared":false,"projects":[],"starts":{"day":0,"minute":0},"rolling_ms":null,"quota":null,"has_default_hard":false,"folder_names":[],"currency":"","is_of_policy":false}],"zones":[]},{"budget":"","terms":"68105452","position":76,"sortings":[],"zones":["UTC"]}],"highest_position":76,"policy_ms":1798733178454}');
INSERT INTO "facts" VALUES(86,'["TeamTotal",{"budget":"ours","scope":"","owner":"","team":"default on team.example:6379 in USD"},""]','TeamTotal','','{"account":{"budget":"ours","scope":"","owner":"","team":"default on team.example:6379 in USD"},"period":"","closes_ms":0,"last_reset_ms":0,"spent_micro_cents":6400000000,"turns":1,"granted_micro_cents":0,"revoked_micro_cents":0,"made_ms":1798733178906,"selectors":"5ae1625b","reopens_ms":0,"lapses_ms":0}');
CREATE TABLE head (revision INTEGER NOT NULL, body TEXT NOT NULL);
INSERT INTO "head" VALUES(50,'{"installation":"1055caa98ed1","position":86,"first_position":0,"era":2,"cleared_era":2,"cleared_position":31,"cleared_at_ms":1798733187368,"shown_position":78,"shown_signature":[2253494,1798733193635325849,954],"is_file_due":false,"aside_label":""}');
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
INSERT INTO "incidents" VALUES(5,'command-c8c61961e5-1',1798733178672,'publish','Published the policy: CURRENCY=USD TIMEZONE=UTC; [ours] is new: HARD=200; [each-of-us] is new: HARD=100 PER=member.','','','','','ann');
INSERT INTO "incidents" VALUES(27,'hydra-9fcb3ff553-6',1798733186774,'soft','Spent $16.00 of $5.00 soft (hard: $50.00).','Heads up — prompts will be rejected at the hard limit.','hydra','hydra_session_c6b117aab5e9d43e','total','');
INSERT INTO "incidents" VALUES(28,'hydra-9fcb3ff553-7',1798733186775,'soft','Budget "each" for this session: spent $16.00 of $3.00 soft (hard: $20.00).','Heads up — prompts will be rejected at the hard limit. To raise it: /hydra budgeter grant 5 --budget each','hydra','hydra_session_c6b117aab5e9d43e','each','');
INSERT INTO "incidents" VALUES(32,'command-498212fdc9-2',1798733187385,'reset','Cleared $16.00 of spend. Shared budgets are not cleared: reset them by name.','','','','','');
INSERT INTO "incidents" VALUES(39,'hydra-9fcb3ff553-12',1798733187494,'soft','Budget "each" for this session: spent $4.00 of $3.00 soft (hard: $20.00).','Heads up — prompts will be rejected at the hard limit. To raise it: /hydra budgeter grant 5 --budget each','hydra','hydra_session_c6b117aab5e9d43e','each','');
INSERT INTO "incidents" VALUES(42,'command-45864a6ce2-3',1798733187985,'grant','Granted $7.00: the hard limit of budget "total" is $57.00 until it is reset. Spent so far: $4.00.','','','','total','');
INSERT INTO "incidents" VALUES(44,'command-a41d36be8c-3',1798733189262,'grant','Granted $9.00: the hard limit of budget "ours" is $209.00 until it is reset. Spent so far: $20.00.','','','','ours','ann');
INSERT INTO "incidents" VALUES(56,'proxy-c53bc848a9-6',1798733191376,'soft','Spent $5.00 of $5.00 soft (hard: $57.00).','Heads up — prompts will be rejected at the hard limit.','codex','pretend_5b0e995a4102','total','');
INSERT INTO "incidents" VALUES(65,'proxy-c53bc848a9-11',1798733191663,'soft','Budget "each" for this session: spent $3.00 of $3.00 soft (hard: $20.00).','Heads up — prompts will be rejected at the hard limit. To raise it: budgeter grant 5 --budget each --session pretend_5b0e995a4102','codex','pretend_5b0e995a4102','each','');
CREATE TABLE migrated (era INTEGER NOT NULL, data TEXT NOT NULL);
CREATE TABLE running (writer TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;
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
INSERT INTO "session_sums" VALUES('codex','pretend_5b0e995a4102',1798675200000,2,'codex','gpt-5','/work/app','','','USD',300000000,0,2,2000,0,0,0,0,0,2000,61);
INSERT INTO "session_sums" VALUES('hydra','hydra_session_c6b117aab5e9d43e',1798675200000,1,'work','gpt-5','/home/user','','','USD',1600000000,0,1,16000,0,0,0,0,0,16000,22);
INSERT INTO "session_sums" VALUES('hydra','hydra_session_c6b117aab5e9d43e',1798675200000,2,'work','gpt-5','/home/user','','','USD',400000000,0,1,4000,0,0,0,0,0,4000,35);
INSERT INTO "session_sums" VALUES('terminal:claude','0199a000-0000-7000-8000-00000000000a',1798416000000,-1,'claude','claude-opus-4-8','/work/old','','','USD',3200000000,0,0,32000,1,0,0,0,0,32000,11);
INSERT INTO "session_sums" VALUES('terminal:claude','0199a000-0000-7000-8000-00000000000b',1798675200000,2,'claude','','/work/my app','','','USD',0,0,1,0,0,0,0,0,0,0,68);
INSERT INTO "session_sums" VALUES('terminal:claude','0199a000-0000-7000-8000-00000000000b',1798675200000,2,'claude','claude-opus-4-8','/work/my app','','','USD',75000000,0,0,750,2,0,0,0,0,250,76);
CREATE TABLE totals (
    era INTEGER, currency TEXT,
    micro_cents INTEGER, estimated_micro_cents INTEGER, turns INTEGER, position INTEGER,
    PRIMARY KEY (era, currency)
) WITHOUT ROWID;
INSERT INTO "totals" VALUES(-1,'USD',3200000000,0,0,11);
INSERT INTO "totals" VALUES(1,'USD',1600000000,0,1,22);
INSERT INTO "totals" VALUES(2,'USD',775000000,0,4,76);
CREATE INDEX entries_by_time ON entries (at_ms);
CREATE INDEX entries_by_session ON entries (session, at_ms);
CREATE INDEX facts_by_session ON facts (session);
CREATE INDEX session_sums_by_position ON session_sums (position);
COMMIT;
PRAGMA user_version = 3;
PRAGMA journal_mode = WAL;
