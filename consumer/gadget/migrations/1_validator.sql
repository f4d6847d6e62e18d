-- Every vote, written before it is released. `vote` is packed: block hash, key, signature, path.
CREATE TABLE votes (
    height   INTEGER PRIMARY KEY,
    vote     BLOB    NOT NULL,
    -- 1 for a vote that was found on a finality node, until the validator has come to its height.
    imported INTEGER NOT NULL
);

-- Small JSON values by name.
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL);
