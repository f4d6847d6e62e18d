-- A package's JSON, packed. Where this is set, `package` holds the word 'packed'. The package
-- includes the request, so `request` is emptied when a bond ends.
ALTER TABLE bonds ADD COLUMN packed_package BLOB;

-- Who sent each pending request, as a hash of a token or an address. Where `packed_request` is set,
-- the bond's `request` holds the word 'packed'.
CREATE TABLE waiting (
    id             TEXT    NOT NULL PRIMARY KEY,
    client         BLOB    NOT NULL,
    has_token      BOOLEAN NOT NULL,
    packed_request BLOB
);
CREATE TRIGGER waited AFTER UPDATE OF package, refusal ON bonds
    WHEN NEW.package IS NOT NULL OR NEW.refusal IS NOT NULL
    BEGIN DELETE FROM waiting WHERE id = NEW.id; END;

-- What each client has stored in a day. Days are in UTC, and count from 1970.
CREATE TABLE daily_bytes (
    day    INTEGER NOT NULL,
    client BLOB    NOT NULL,
    bytes  INTEGER NOT NULL,
    PRIMARY KEY (day, client)
) WITHOUT ROWID;
