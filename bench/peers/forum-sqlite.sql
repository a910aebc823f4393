-- The rows and indexes of bench/forum.lua in SQLite, inserted in the same order, for the size of the file.
CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, posts INTEGER);
CREATE TABLE posts (id INTEGER PRIMARY KEY, title TEXT, slug TEXT UNIQUE, body TEXT, tag TEXT, author INTEGER,
                    time INTEGER, votes INTEGER);
CREATE INDEX by_tag ON posts (tag, id);

WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < :posts)
INSERT INTO posts
SELECT id, printf('On subject %d, by user %d in tag%d', subject, user, id % 50), printf('subject-%d-%d', subject, id),
       substr(replace(hex(zeroblob(10)), '00', 'The quick brown fox jumps over the lazy dog. '), id % 45 + 1, 360),
       'tag' || (id % 50), user, unixepoch(), id % 100
FROM (SELECT id, id * 48271 % 1000003 AS subject, id * 7919 % 1000003 % 5000 + 1 AS user FROM ids);

INSERT INTO users SELECT author, 'user ' || author, count(*) FROM posts GROUP BY author;
