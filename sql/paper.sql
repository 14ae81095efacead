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
