-- JSON: a challenge being posted, and every transaction that was signed for it with the wallet of this key.
CREATE TABLE posts (id TEXT NOT NULL, wallet TEXT NOT NULL, deadline BIGINT NOT NULL, post TEXT NOT NULL, PRIMARY KEY (id, wallet));
