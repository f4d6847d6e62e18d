-- All that the node has accepted, in order. A number is never used twice, since peers hold them as cursors.
CREATE TABLE feed (
    number      INTEGER PRIMARY KEY AUTOINCREMENT,
    kind        TEXT    NOT NULL CHECK (kind IN ('vote', 'package', 'evidence', 'endorsement')),
    validator   BLOB    NOT NULL,
    -- Of a vote or an endorsement.
    height      INTEGER,
    -- Seconds since 1970.
    received_at INTEGER NOT NULL,
    -- A packed vote, or JSON.
    body        BLOB    NOT NULL
);
CREATE INDEX votes_by_height ON feed (height) WHERE kind = 'vote';
CREATE INDEX votes_by_validator ON feed (validator, height) WHERE kind = 'vote';
CREATE UNIQUE INDEX one_evidence_each ON feed (validator) WHERE kind = 'evidence';
CREATE UNIQUE INDEX one_endorsement_each ON feed (height, validator) WHERE kind = 'endorsement';

-- For each package in the feed, JSON of its weight and its history.
CREATE TABLE bonds (outpoint TEXT PRIMARY KEY, number INTEGER NOT NULL, bond TEXT NOT NULL);

-- The final blocks, and the validator sets that made them so. Header and set are JSON.
CREATE TABLE finals (height INTEGER PRIMARY KEY, block_hash BLOB NOT NULL, set_id BLOB NOT NULL, header TEXT NOT NULL);
CREATE TABLE sets (id BLOB PRIMARY KEY, validators TEXT NOT NULL);

-- Small JSON values by name.
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL);
