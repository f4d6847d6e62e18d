-- Times are seconds since 1970. A bond with neither package nor refusal is pending.
CREATE TABLE bonds (
    number      INTEGER PRIMARY KEY,
    id          TEXT    NOT NULL UNIQUE,
    validator   TEXT    NOT NULL,
    accepted_at INTEGER NOT NULL,
    attempts    INTEGER NOT NULL DEFAULT 0,
    -- These three are JSON.
    request     TEXT    NOT NULL,
    package     TEXT,
    refusal     TEXT
);

CREATE INDEX signed_bonds ON bonds (validator, number) WHERE package IS NOT NULL;
CREATE INDEX pending_bonds ON bonds (number) WHERE package IS NULL AND refusal IS NULL;

-- The most that each challenge can cost, for the daily budget.
CREATE TABLE spending (post TEXT PRIMARY KEY, spent_at INTEGER NOT NULL, amount_sat INTEGER NOT NULL);
