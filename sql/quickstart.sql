-- Three small tables whose natural join is a triangle.
CREATE TABLE R(x INT, y INT) AS VALUES (1, 2), (2, 3), (3, 4), (4, 1);
CREATE TABLE S(y INT, z INT) AS VALUES (1, 3), (3, 4), (4, 4), (4, 1);
CREATE TABLE T(x INT, z INT) AS VALUES (2, 4), (3, 1), (3, 4), (4, 2);

SELECT * FROM random_join('R', 'S', 'T') LIMIT 500;

-- 1,000 people who each follow 100 others.
CREATE TABLE follow AS
SELECT value / 100 AS src, (value / 100 * 37 + value % 100 * 7) % 1000 AS dst FROM range(100000);

-- Ten of the 10^15 chains of six follows. That is far too many to compute.
SELECT * FROM random_join(
  'follow(a, b)', 'follow(b, c)', 'follow(c, d)', 'follow(d, e)', 'follow(e, f)', 'follow(f, g)'
) LIMIT 10;
