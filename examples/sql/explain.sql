-- What Bonsai derives from a query, and the work that it then does.

CREATE TABLE readings AS SELECT value AS id, sin(value) * 1000 AS level FROM range(100000);
CREATE INDEX by_level ON readings (level);

SELECT name, keys, rows, bytes, tree_spec FROM bonsai_indexes();

EXPLAIN SELECT count(*), avg(level) FROM readings WHERE abs(level - 500) < 20;
EXPLAIN ANALYZE SELECT count(*), avg(level) FROM readings WHERE abs(level - 500) < 20;
EXPLAIN VERBOSE SELECT count(*), avg(level) FROM readings WHERE abs(level - 500) < 20;
