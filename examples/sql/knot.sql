-- A tube round a trefoil knot, as the table `mesh`.
CREATE TABLE mesh AS
WITH angles AS (
  SELECT i.value AS i, j.value AS j, i.value * 2 * pi() / 400 AS u, j.value * 2 * pi() / 48 AS v
  FROM range(400) i, range(48) j
), vertices AS (
  SELECT i, j, point3(
    (2 + cos(3 * u) + 0.55 * cos(v)) * cos(2 * u),
    (2 + cos(3 * u) + 0.55 * cos(v)) * sin(2 * u),
    1.3 * sin(3 * u) + 0.55 * sin(v)
  ) AS p
  FROM angles
)
SELECT triangle(a.p, b.p, c.p) AS triangle
FROM vertices a
CROSS JOIN range(2) half
JOIN vertices b ON b.i = (a.i + half.value) % 400 AND b.j = (a.j + 1 - half.value) % 48
JOIN vertices c ON c.i = (a.i + 1) % 400 AND c.j = (a.j + 1) % 48;
