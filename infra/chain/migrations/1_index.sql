-- What the blocks below were filtered for. When it changes, they are read again.
CREATE TABLE scope (description TEXT NOT NULL);

CREATE TABLE blocks (
    height       INTEGER PRIMARY KEY,
    hash         TEXT    NOT NULL,
    time         INTEGER NOT NULL,
    fees_sat     INTEGER NOT NULL,
    vbytes       INTEGER NOT NULL,
    -- The transactions that were kept, in Bitcoin's encoding of a list.
    transactions BLOB    NOT NULL,
    -- JSON: the fee in satoshis of each of them by txid, where fees are tracked.
    costs        TEXT    NOT NULL
);

-- JSON: a record being posted, and every transaction that was signed for it.
CREATE TABLE posts (id TEXT PRIMARY KEY, post TEXT NOT NULL);
