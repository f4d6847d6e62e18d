-- JSON: the txid, weight and output numbers of each transaction that was cut, by its position.
ALTER TABLE blocks ADD COLUMN cuts TEXT NOT NULL DEFAULT '{}';
-- What was left out: 0 for nothing, 1 for junk, 2 also for what only an audit lists.
ALTER TABLE blocks ADD COLUMN omitted INTEGER NOT NULL DEFAULT 0;
-- The work of the chain up to the block, in hex, if the node gave it.
ALTER TABLE blocks ADD COLUMN work TEXT;
-- A hash of the other columns. A row of the first release gets one when it is next read.
ALTER TABLE blocks ADD COLUMN checksum BLOB;

-- A hash of the other columns. A row of the first release has none.
ALTER TABLE posts ADD COLUMN checksum BLOB;

-- JSON: the block that the index has yet to reach, and how it came to be rebuilt.
CREATE TABLE notes (name TEXT PRIMARY KEY, note TEXT NOT NULL);
