-- Gives the colour of each pixel of a picture of the table `mesh`, $1 pixels wide and $2 high.
WITH extent AS (
  SELECT min(triangle['a']['x']) AS x0, max(triangle['a']['x']) AS x1,
         min(triangle['a']['y']) AS y0, max(triangle['a']['y']) AS y1,
         min(triangle['a']['z']) AS z0, max(triangle['a']['z']) AS z1
  FROM mesh
), stage AS (
  SELECT (x0 + x1) / 2 AS x, (y0 + y1) / 2 AS y, (z0 + z1) / 2 AS z, y0 AS ground,
         greatest(x1 - x0, y1 - y0, z1 - z0) AS size
  FROM extent
), scene AS (
  SELECT triangle AS t, 0.95 AS red, 0.45 AS green, 0.2 AS blue FROM mesh
  UNION ALL
  SELECT triangle(point3(x - 99 * size, ground, z + 9 * size), point3(x + 99 * size, ground, z + 9 * size),
                  point3(x, ground, z - 99 * size)), 0.8, 0.82, 0.85
  FROM stage
), rays AS (
  SELECT pixel, size, x AS ox, y + 1.1 * size AS oy, z + 2.2 * size AS oz,
         u AS dx, 0.88 * v - 0.47 AS dy, -0.47 * v - 0.88 AS dz
  FROM stage, (SELECT value AS pixel, (value % $1 - $1 / 2.0) / $2 * 0.56 AS u, ($2 / 2.0 - value / $1) / $2 * 0.56 AS v
               FROM range($1 * $2))
), hits AS (
  -- The closest hit of each ray.
  SELECT rays.*, scene.*, ray_hit(ray(point3(ox, oy, oz), point3(dx, dy, dz)), t) AS distance
  FROM rays JOIN scene ON ST_3DIntersects(ray(point3(ox, oy, oz), point3(dx, dy, dz)), t)
  QUALIFY row_number() OVER (PARTITION BY pixel ORDER BY distance) = 1
), edges AS (
  -- A spot stands a little short of its face, so that the face does not shade it.
  SELECT *, (distance - 1e-6 * size) / sqrt(dx * dx + dy * dy + dz * dz) AS steps,
         t['b']['x'] - t['a']['x'] AS ux, t['b']['y'] - t['a']['y'] AS uy, t['b']['z'] - t['a']['z'] AS uz,
         t['c']['x'] - t['a']['x'] AS vx, t['c']['y'] - t['a']['y'] AS vy, t['c']['z'] - t['a']['z'] AS vz
  FROM hits
), spots AS (
  SELECT pixel, red, green, blue, point3(ox + steps * dx, oy + steps * dy, oz + steps * dz) AS spot,
         uy * vz - uz * vy AS nx, uz * vx - ux * vz AS ny, ux * vy - uy * vx AS nz,
         lx, ly, lz, power
  FROM edges, (VALUES (-0.55, 0.75, 0.37, 0.75), (0.7, 0.55, 0.45, 0.2), (0.0, 0.45, 0.89, 0.15)) lights(lx, ly, lz, power)
), lit AS (
  -- A shadow ray towards each light.
  SELECT pixel, red, green, blue, power * abs(nx * lx + ny * ly + nz * lz) / sqrt(nx * nx + ny * ny + nz * nz) AS light
  FROM spots
  WHERE NOT EXISTS (SELECT 1 FROM scene WHERE ST_3DIntersects(ray(spot, point3(lx, ly, lz)), t))
)
SELECT pixel, sum(red * light) AS red, sum(green * light) AS green, sum(blue * light) AS blue
FROM lit
GROUP BY pixel;
