//! A real scheduler and two executors, each a process on loopback, against one machine.

#[allow(dead_code, reason = "the library's tests need more of it")]
#[path = "../../../../tests/sql/shapes/generator.rs"]
mod generator;
mod processes;
mod shapes;

use std::collections::BTreeSet;
use std::process::Output;

use processes::{Cluster, wait_until};

const TRIANGLE: &str = "'e(x, y)', 'e(y, z)', 'e(z, x)'";
/// The stage that samples a triangle's shards, after one for each input.
const SAMPLING: usize = 4;

#[test]
fn a_seeded_query_gives_the_rows_of_one_machine_in_their_order() {
    let cluster = Cluster::start();
    let same = |statements: &str, least| cluster.assert_same(statements, least);
    same(&format!("SELECT * FROM random_join({TRIANGLE}, seed => 42, shards => 8) LIMIT 3000"), 3000);
    assert!(cluster.has_worked(0, SAMPLING) && cluster.has_worked(1, SAMPLING));

    same(&format!("SELECT * FROM random_join({TRIANGLE}, names, seed => 1) LIMIT 50 OFFSET 9"), 50);
    same(
        &format!(
            "SELECT z FROM random_join({TRIANGLE}, seed => 1, shards => 27, method => 'tree') LIMIT 500"
        ),
        500,
    );
    let settings = "SET datafusion.execution.target_partitions = 4; SET random_join.seed = 5; SET random_join.shards = 4";
    for (query, least) in [
        (
            "SELECT upper(name), x + y FROM random_join('e(x, y)', 'e(y, z)', names) WHERE y < 50 AND x > z LIMIT 99",
            99,
        ),
        ("SELECT * FROM random_join('names(a, name)', 'names(b, name)')", 1800),
        ("SELECT * FROM random_join(same, names) LIMIT 200", 200),
        (
            "SELECT * FROM random_join('e(x, y)', names) WHERE x IN (SELECT dst FROM e WHERE src < 9) LIMIT 70",
            70,
        ),
        ("SELECT * FROM random_join('e(x, y)', 'SELECT * FROM random_join(names) LIMIT 9') LIMIT 20", 20),
        ("SELECT a.src, b.dst, random() AS r FROM e a JOIN e b ON a.dst = b.src ORDER BY r LIMIT 99", 99),
        (
            "SELECT * FROM (SELECT id, name FROM same LEFT JOIN names USING (x) ORDER BY random()) LIMIT 99",
            99,
        ),
        ("SELECT * FROM random_join('SELECT id, name FROM same LEFT JOIN names USING (x)') LIMIT 99", 99),
        ("SELECT * FROM random_join('SELECT src, name FROM e JOIN names ON dst = x') LIMIT 99", 99),
        ("SELECT * FROM random_join('names(a, _)', 'e(b, c)') WHERE a = b LIMIT 99", 99),
        ("SELECT name, dst FROM random_join(names) JOIN e ON src = x LIMIT 99", 99),
        ("SELECT * FROM random_join_count('SELECT 1 FROM e JOIN names ON dst = x')", 1),
        ("SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src WHERE random() < 0.01", 500),
        ("SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src WHERE random() BETWEEN 0.5 AND 0.51", 500),
        ("SELECT * FROM random_join('e(x, y)', names) WHERE random() < y / 200.0 LIMIT 99", 99),
        (
            "SELECT * FROM (SELECT src, name, random() AS r FROM e JOIN names ON dst = x) WHERE r > 0.5 LIMIT 99",
            99,
        ),
        (
            "SELECT * FROM (SELECT * FROM random_join('e(x, y)', names, fraction => 0.2) WHERE x > 9) WHERE y > 9",
            500,
        ),
        ("SELECT src FROM (SELECT src, avg(dst / 7.0) FROM e GROUP BY src) ORDER BY random() LIMIT 50", 50),
        ("SELECT * FROM random_join('SELECT avg(dst / 7.0) > 0, src % 2 FROM e GROUP BY src')", 50),
        ("SELECT DISTINCT count(*) OVER (PARTITION BY floor(random() * 3)) FROM e ORDER BY 1", 3),
        ("SET random_join.order_version = 1; SELECT * FROM e WHERE src > 9 AND random() < 0.2", 500),
        ("SELECT * FROM random_join('e(x, y)', names, part => 2, parts => 9)", 500),
        ("SELECT * FROM random_join('e(x, y)', names, part => 1, parts => 2, fraction => 0.2)", 500),
        ("SELECT * FROM random_join('e(x, y)', 'e(y, z)', weight => '(x + 1) * (z % 5)') LIMIT 99", 99),
        ("SELECT * FROM random_join('e(x, y)', 'e(y, z)', weight => 'abs(x - z)') LIMIT 99", 99),
        (
            "SELECT * FROM random_join('e(x, y)', 'e(y, z)', group_by => 'nullif(z % 9, 0)', per_group => 5)",
            45,
        ),
        (
            "SELECT * FROM random_join('e(x, y)', names, group_by => 'name, y % 2', per_group => 2, order_version => 1) WHERE y > 9",
            50,
        ),
        (
            "SELECT * FROM random_join('e(x, y)', names, group_by => 'name', per_group => 2, weight => 'x + y')",
            50,
        ),
        ("SELECT * FROM random_join('e(x, y)', names, fraction => 'y / 900.0') ORDER BY 1, 2", 99),
        (
            "SELECT name, count(*) FROM random_join('e(x, y)', names, group_by => 'name', fraction => 0.1) GROUP BY 1 ORDER BY 1",
            20,
        ),
        ("SELECT * FROM random_join('e(x, y)', names) WHERE stable_random(1, name) < 0.5 LIMIT 99", 99),
        ("SELECT count(*) FROM random_join('e(x, y)', names)", 1),
        ("SELECT count(*) FROM random_join('e(x, y)', names) WHERE y + 1 < 0", 1),
        ("SELECT high, exact FROM random_join_count('e(x, y)', 'e(y, z)', 'e(z, x)', error => 0.2)", 1),
        (
            "SET ballista.planner.adaptive.enabled = true; SELECT * FROM random_join('e(x, y)', names) LIMIT 99",
            99,
        ),
    ] {
        let statements = format!("{settings}; {query}");
        if query.starts_with("SET ballista") {
            let local = cluster.local_rows(&format!("{settings}; {}", query.split_once("; ").unwrap().1));
            assert_eq!(cluster.rows(&statements), local);
        } else {
            same(&statements, least);
        }
    }
}

#[test]
fn a_seeded_walk_takes_the_steps_of_one_machine() {
    let cluster = Cluster::start();
    for (shards, first_steps, least) in [(4, 2, 99), (1, 1, 40)] {
        let walk = format!(
            "SET datafusion.execution.target_partitions = 4; SET random_join.seed = 5; SET random_join.shards = {shards}; \
             SELECT x, p.dst, q.dst AS far FROM names
             CROSS JOIN LATERAL (SELECT dst FROM e WHERE src = x ORDER BY random() LIMIT {first_steps}) p
             CROSS JOIN LATERAL (SELECT dst FROM e WHERE src = p.dst ORDER BY random() LIMIT 1) q"
        );
        let local = cluster.local_rows(&walk);
        assert!(local.lines().skip(1).count() >= least, "{local}");
        assert_eq!(cluster.rows(&walk), local);
    }
}

#[test]
fn a_query_without_a_seed_is_a_fresh_and_fair_sample() {
    let cluster = Cluster::start();
    let unseeded = format!("SELECT * FROM random_join({TRIANGLE}, shards => 2) LIMIT 9");
    assert_ne!(cluster.rows(&unseeded), cluster.rows(&unseeded));
    let ids = cluster.rows("SELECT id FROM same ORDER BY random() LIMIT 2000");
    let low = ids.lines().skip(1).filter(|id| id.parse::<u32>().unwrap() < 4500).count();
    assert!((900..1100).contains(&low), "{low} of 2000 ids are in the lower half");
    let weighted = cluster.rows(
        "SELECT id % 2 FROM same JOIN names USING (x) ORDER BY -ln(random()) / (id % 2 * 2 + 1) LIMIT 400",
    );
    let odd = weighted.lines().filter(|&line| line == "1").count();
    assert!((250..345).contains(&odd), "{odd} of 400 ids are odd");
    for (statements, refusal) in [
        ("CREATE TABLE m(x INT); SELECT * FROM random_join(m)", "the table m cannot be sent to a cluster"),
        (
            "SELECT * FROM random_join(names, replace => true, order_version => 1) LIMIT 9",
            "on a cluster, replace needs order version 2",
        ),
    ] {
        let refused = cluster.send(statements).wait_with_output().unwrap();
        assert!(String::from_utf8_lossy(&refused.stderr).contains(refusal), "{statements}");
    }
}

#[test]
fn large_files_send_only_keys_and_addresses_to_the_shards() {
    let cluster = Cluster::start();
    for query in [
        "SELECT * FROM random_join(wide, names, seed => 1) LIMIT 30",
        "SELECT text, name FROM random_join(wide, names, seed => 2, shards => 4) WHERE id > 999 LIMIT 30",
    ] {
        let rows = cluster.rows(query);
        assert!(rows.lines().count() == 31 && rows == cluster.local_rows(query), "{query}");
        let plan = cluster.rows(&format!("SET datafusion.explain.format = 'indent'; EXPLAIN {query}"));
        let scan = plan
            .split("ScanExec: input=wide")
            .nth(1)
            .and_then(|rest| rest.split("columns=[").nth(1))
            .unwrap();
        let columns = scan.split(']').next().unwrap().split(", ");
        assert!(columns.filter(|column| *column != "#fingerprint").eq(["x", "#address"]), "{plan}");
    }
    let unseeded = cluster.rows("SELECT id, text FROM random_join(wide, names, shards => 4) LIMIT 700");
    let rows: Vec<_> = unseeded.lines().skip(1).map(|line| line.split_once(',').unwrap()).collect();
    let ids: BTreeSet<u32> = rows.iter().map(|(id, _)| id.parse().unwrap()).collect();
    assert!(ids.len() == 700 && rows.iter().all(|(id, text)| *text == format!("{id} ").repeat(200)));
    let (low, odd) = (ids.range(..3000).count(), ids.iter().filter(|&id| id % 2 == 1).count());
    assert!((290..410).contains(&low) && (290..410).contains(&odd), "{low} low and {odd} odd ids of 700");
}

#[test]
fn losing_an_executor_gives_the_same_rows_or_an_error() {
    let query = format!("SELECT * FROM random_join({TRIANGLE}, seed => 7, shards => 27) LIMIT 1000");
    for stage in [1..SAMPLING, SAMPLING..SAMPLING + 1] {
        let mut cluster = Cluster::start();
        let mut client = cluster.send(&query);
        wait_until("the executor has worked", || {
            assert!(client.try_wait().unwrap().is_none(), "the query ended too soon");
            stage.clone().any(|stage| cluster.has_worked(1, stage))
        });
        cluster.executors.pop();
        // The rows fit the pipe, so the client can end before they are read.
        wait_until("the query ends", || client.try_wait().unwrap().is_some());
        let Output { status, stdout, stderr } = client.wait_with_output().unwrap();
        let error = String::from_utf8_lossy(&stderr);
        eprintln!("lost in stage {stage:?}: {status} {error}");
        if status.success() {
            assert!(String::from_utf8(stdout).unwrap() == cluster.local_rows(&query), "stage {stage:?}");
        } else {
            assert!(stdout.is_empty() && error.contains("failed"), "{error}");
        }
    }
}
