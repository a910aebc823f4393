-- The bank in PostgreSQL. Room is left in each page, so that updates stay in it and touch no index.
CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0)) WITH (fillfactor = 70);
CREATE TABLE counter (id int PRIMARY KEY, value bigint NOT NULL);
CREATE TABLE sessions (id text PRIMARY KEY, data text NOT NULL, used timestamptz NOT NULL) WITH (fillfactor = 50);
INSERT INTO accounts SELECT id, :balance FROM generate_series(1, :accounts) id;
INSERT INTO counter VALUES (1, 0);

-- The whole handler inside the database, for one round trip. Rows are locked in order, so it cannot deadlock.
CREATE FUNCTION transfer(source bigint, target bigint, amount bigint, OUT remaining bigint, OUT reached bigint) AS $$
BEGIN
    IF source < target THEN
        UPDATE accounts SET balance = balance - amount WHERE id = source RETURNING balance INTO STRICT remaining;
    END IF;
    UPDATE accounts SET balance = balance + amount WHERE id = target RETURNING balance INTO STRICT reached;
    IF source > target THEN
        UPDATE accounts SET balance = balance - amount WHERE id = source RETURNING balance INTO STRICT remaining;
    END IF;
END $$ LANGUAGE plpgsql;
VACUUM ANALYZE;
