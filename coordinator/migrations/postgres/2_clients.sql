-- What the SQLite store's third migration adds. Every statement of the first release still works.
ALTER TABLE bonds ADD COLUMN packed_package BYTEA;

CREATE TABLE waiting (
    id             TEXT    COLLATE "C" PRIMARY KEY,
    client         BYTEA   NOT NULL,
    has_token      BOOLEAN NOT NULL,
    packed_request BYTEA
);
CREATE FUNCTION forget_waiting() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM waiting WHERE id = NEW.id;
    RETURN NULL;
END
$$;
CREATE TRIGGER waited AFTER UPDATE OF package, refusal ON bonds FOR EACH ROW
    WHEN (NEW.package IS NOT NULL OR NEW.refusal IS NOT NULL) EXECUTE FUNCTION forget_waiting();

CREATE TABLE daily_bytes (
    day    BIGINT NOT NULL,
    client BYTEA  NOT NULL,
    bytes  BIGINT NOT NULL,
    PRIMARY KEY (day, client)
);

-- The heartbeat of the first release leaves this false, and so shows that one is still running.
ALTER TABLE coordinators ADD COLUMN reads_packed BOOLEAN NOT NULL DEFAULT false;
