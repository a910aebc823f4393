-- bench/forum.lua's data in PostgreSQL. The ids come from one row, as they do there, so they have no gaps.
CREATE TABLE users (id int PRIMARY KEY, name text NOT NULL, posts int NOT NULL) WITH (fillfactor = 70);
CREATE TABLE posts (id bigint PRIMARY KEY, title text NOT NULL, slug text COLLATE "C" NOT NULL UNIQUE, body text NOT NULL,
                    tag text COLLATE "C" NOT NULL, author int NOT NULL, time bigint NOT NULL, votes int NOT NULL);
CREATE INDEX ON posts (tag, id);
CREATE TABLE last_id (id bigint NOT NULL);
INSERT INTO users SELECT id, 'user ' || id, 0 FROM generate_series(1, 5000) id;
INSERT INTO last_id VALUES (0);
VACUUM ANALYZE;
