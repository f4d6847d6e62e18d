-- Nothing here is secret. Times are seconds since 1970.
CREATE TABLE attempts (
    -- An off-chain attempt's id, or a challenge's txid.
    id           TEXT PRIMARY KEY,
    request      TEXT    NOT NULL,
    -- These three are JSON.
    attempt      TEXT    NOT NULL,
    commitment   TEXT    NOT NULL,
    state        TEXT    NOT NULL,
    committed_at INTEGER NOT NULL,
    -- Null while the attempt's secrets exist.
    erased_at    INTEGER
);

CREATE INDEX open_attempts ON attempts (id) WHERE erased_at IS NULL;

-- What the running signer last knew, as JSON, for `signer status`.
CREATE TABLE health (id INTEGER PRIMARY KEY CHECK (id = 1), health TEXT NOT NULL);

-- The offences that the operator has asked to end, by their challenge's txid.
CREATE TABLE rejoin_orders (offence TEXT PRIMARY KEY);
