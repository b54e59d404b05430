-- A tube round a trefoil knot, as the table `mesh`.
CREATE TABLE mesh AS
WITH angles AS (
  SELECT i.value AS i, j.value AS j, i.value * 2 * pi() / 400 AS u, j.value * 2 * pi() / 48 AS v
  FROM range(400) i, range(48) j
), rings AS (
  -- The knot winds round a torus. Each ring lies across it: out of that torus, and sideways on it.
  SELECT *, 1.3 + 0.55 * cos(v) AS outwards, 0.55 * sin(v) AS sideways, atan2(3.9, 5.2 + 2.6 * cos(3 * u)) AS slope
  FROM angles
), offsets AS (
  SELECT i, j, u, 2.6 + outwards * cos(3 * u) - sideways * cos(slope) * sin(3 * u) AS radial,
         -sideways * sin(slope) AS along, outwards * sin(3 * u) + sideways * cos(slope) * cos(3 * u) AS z
  FROM rings
), vertices AS (
  SELECT i, j, point3(radial * cos(2 * u) - along * sin(2 * u), radial * sin(2 * u) + along * cos(2 * u), z) AS p
  FROM offsets
)
SELECT triangle(a.p, b.p, c.p) AS triangle
FROM vertices a
CROSS JOIN range(2) half
JOIN vertices b ON b.i = (a.i + half.value) % 400 AND b.j = (a.j + 1 - half.value) % 48
JOIN vertices c ON c.i = (a.i + 1) % 400 AND c.j = (a.j + 1) % 48;
