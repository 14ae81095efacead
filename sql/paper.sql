-- The three queries of the paper's experiments, on small generated tables.

-- An undirected graph, with both directions of each edge.
CREATE TABLE follow AS
WITH drawn AS (SELECT value % 200 AS a, value * value % 4999 % 200 AS b FROM range(5000))
SELECT * FROM (SELECT a AS src, b AS dst FROM drawn UNION SELECT b, a FROM drawn) WHERE src <> dst;

CREATE TABLE bought AS SELECT DISTINCT value % 200 AS customer, value * value % 1999 % 100 AS item FROM range(2000);

-- Q_Δ: triangles.
SELECT * FROM random_join('follow(x, y)', 'follow(y, z)', 'follow(z, x)', method => 'tree') LIMIT 5;

-- Q_S: 4-cliques.
SELECT * FROM random_join(
  'follow(x, y)', 'follow(y, z)', 'follow(z, x)', 'follow(z, w)', 'follow(w, x)', 'follow(y, w)', method => 'tree'
) LIMIT 5;

-- Q_A: two connected customers, and two items that both have bought.
SELECT * FROM random_join(
  'follow(u, v)', 'bought(u, i)', 'bought(v, i)', 'bought(u, j)', 'bought(v, j)', method => 'tree'
) LIMIT 5;

-- The same three as the paper writes them. The shell runs these as random joins too.
SELECT a.src AS x, b.src AS y, c.src AS z FROM follow a, follow b, follow c
WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src
ORDER BY random() LIMIT 5;

SELECT a.src AS x, b.src AS y, c.src AS z, d.dst AS w FROM follow a, follow b, follow c, follow d, follow e, follow f
WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src
  AND d.src = c.src AND e.src = d.dst AND e.dst = a.src AND f.src = b.src AND f.dst = d.dst
ORDER BY random() LIMIT 5;

SELECT src AS u, dst AS v, a.item AS i, c.item AS j FROM follow, bought a, bought b, bought c, bought d
WHERE a.customer = src AND b.customer = dst AND a.item = b.item
  AND c.customer = src AND d.customer = dst AND c.item = d.item
ORDER BY random() LIMIT 5;
