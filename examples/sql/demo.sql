-- A filter and a join, each with Bonsai off and then on. The shell prints each statement's time.

CREATE TABLE points AS
SELECT value AS id, random() * 2000 - 1000 AS x, random() * 2000 - 1000 AS y FROM range(5000000);

CREATE TABLE shops AS SELECT * FROM points WHERE id < 20000;
CREATE TABLE homes AS SELECT * FROM points WHERE id BETWEEN 20000 AND 39999;

SET bonsai.enabled = false;
SELECT 'off' AS bonsai, count(*) AS in_circle FROM points WHERE x*x + y*y < 10000;

-- The filter recurs, so it gets an index unasked. The list of indexes waits until that is built.
SET bonsai.enabled = true;
SELECT 'first' AS run, count(*) AS in_circle FROM points WHERE x*x + y*y < 100;
SELECT 'second' AS run, count(*) AS in_circle FROM points WHERE x*x + y*y < 900;
SELECT 'third' AS run, count(*) AS in_circle FROM points WHERE x*x + y*y < 2500;
SELECT name, rows, bytes, statement FROM bonsai_indexes();
SELECT 'on' AS bonsai, count(*) AS in_circle FROM points WHERE x*x + y*y < 10000;

SET bonsai.enabled = false;
SELECT 'off' AS bonsai, count(*) AS near_pairs
FROM homes h JOIN shops s ON sqrt((h.x - s.x) * (h.x - s.x) + (h.y - s.y) * (h.y - s.y)) < 10;

SET bonsai.enabled = true;
SELECT 'on' AS bonsai, count(*) AS near_pairs
FROM homes h JOIN shops s ON sqrt((h.x - s.x) * (h.x - s.x) + (h.y - s.y) * (h.y - s.y)) < 10;
