//! Every shape and every way to draw, with shards and without.

use std::process::Output;

use rand::prelude::*;

use crate::generator::{any_query, cases, tables};
use crate::processes::{Cluster, locally, wait_until};

const SETTINGS: &str = "SET datafusion.execution.target_partitions = 4; SET random_join.seed = 5";
const PATH: &str = "'e(x, y)', 'e(y, z)'";

#[test]
fn each_shape_is_drawn_by_stages_and_has_the_order_of_one_machine() {
    let cluster = Cluster::start();
    let sharded = format!("{SETTINGS}; SET random_join.shards = 4");
    for (query, joins) in [
        ("SELECT src, dst FROM e WHERE dst NOT IN (SELECT x FROM names WHERE x < 9)", 1),
        ("SELECT src, x FROM e LEFT JOIN names ON x BETWEEN dst - 1 AND dst + 1", 1),
        ("SELECT src, x FROM e FULL JOIN names ON x = dst + 90", 2),
        ("SELECT src, x FROM e JOIN names ON x = dst OR x = src", 2),
        (
            "SELECT src, name FROM e JOIN names ON x = dst UNION ALL SELECT id, name FROM same JOIN names USING (x)",
            2,
        ),
        (
            "SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src WHERE a.src + b.dst NOT IN (SELECT x FROM names)",
            1,
        ),
    ] {
        let sample = format!("{query} ORDER BY random() LIMIT 99");
        cluster.assert_same(&format!("{sharded}; {sample}"), 99);
        cluster.assert_same(&format!("{SETTINGS}; {sample}"), 99);
        let plan = cluster.explain(&sharded, &sample);
        let plan = plan.split("distributed_plan").next().unwrap();
        let stages: Vec<&str> = plan.lines().filter(|line| line.contains("RandomJoinShardsExec")).collect();
        assert!(stages.len() == joins && stages.iter().all(|stage| stage.contains("limit=")), "{plan}");
        assert!(!plan.contains("HashJoinExec") && !plan.contains("SortMergeJoin"), "{plan}");
    }
}

#[test]
fn each_way_to_draw_gives_the_sample_of_one_machine() {
    let cluster = Cluster::start();
    let groups = "group_by => 'x % 7'";
    for shards in [1, 4] {
        for (query, least) in [
            (format!("SELECT * FROM random_join({PATH}, replace => true) LIMIT 99"), 99),
            (format!("SELECT * FROM random_join({PATH}, unique => 'z') LIMIT 50"), 50),
            (format!("SELECT * FROM random_join({PATH}, {groups}, per_group => 'x % 7 + 1')"), 20),
            (format!("SELECT * FROM random_join({PATH}, {groups}, fraction => 0.001)"), 50),
            (format!("SELECT * FROM random_join({PATH}, group_by => 'x % 3, z % 3', per_group => 4)"), 36),
            (format!("SELECT * FROM random_join({PATH}, fraction => 'z / 90000.0')"), 50),
            (format!("SELECT * FROM random_join({PATH}) ORDER BY -ln(random()) / (x % 3) LIMIT 99"), 99),
            ("SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src ORDER BY -ln(random()) / (a.src - 0.5) LIMIT 99".into(), 99),
            (format!("SELECT * FROM random_join({PATH}) LIMIT 9 OFFSET 70000"), 9),
            ("SELECT * FROM (SELECT DISTINCT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src) ORDER BY random() LIMIT 99".into(), 99),
            ("SELECT x, name FROM random_join('e(x, y)') JOIN names USING (x) LIMIT 99".into(), 99),
            ("SELECT * FROM random_join_count('SELECT 1 FROM e a JOIN e b ON a.dst = b.src AND a.src % 3 <> b.dst % 3', error => 0.05)".into(), 1),
            ("SELECT g, n, round(gap, 6) FROM random_join_estimate('SELECT a.src % 3 AS g, count(*) AS n, avg(abs(a.src - b.dst)) AS gap
                FROM e a JOIN e b ON a.dst = b.src GROUP BY 1', error => 0.05) ORDER BY g".into(), 3),
        ] {
            cluster.assert_same(&format!("{SETTINGS}; SET random_join.shards = {shards}; {query}"), least);
        }
    }
}

/// One row in 300 passes, so the first round of the stages has too few.
#[test]
fn a_task_draws_on_where_its_stages_have_ended() {
    let cluster = Cluster::start();
    let pairs = "FROM same a JOIN names b USING (x) WHERE NOT EXISTS
        (SELECT 1 FROM names c WHERE c.x > 0 AND c.x = (a.id + length(b.name)) % 300)";
    let query =
        format!("SELECT id, d.x FROM names d, {} AND d.x < 4 ORDER BY random() LIMIT 200", &pairs[5..]);
    let settings = "SET datafusion.execution.target_partitions = 4; SET random_join.shards = 4";
    assert!(cluster.explain(settings, &query).contains("first_rows=16384"));
    cluster.assert_same(&format!("{settings}; SET random_join.seed = 1; {query}"), 120);
    let sorted = |rows: String| {
        let mut rows: Vec<String> = rows.lines().map(String::from).collect();
        rows.sort();
        rows
    };
    let unseeded = format!("{settings}; {query}");
    assert_eq!(sorted(cluster.rows(&unseeded)), sorted(cluster.local_rows(&unseeded)));
}

/// The last query loses an executor midway.
#[test]
fn generated_queries_have_the_order_of_one_machine() {
    let mut cluster = Cluster::start();
    let last = cases().step_by(4).last().unwrap();
    for case in cases().step_by(4) {
        let rng = &mut StdRng::seed_from_u64(case);
        let (mut files, mut statements) = (tables(rng), Vec::new());
        for table in 0..files.len() {
            let path = cluster.folder.path().join(format!("{case}-{table}.parquet"));
            files.push(format!("COPY t{table} TO '{}'", path.display()));
            statements.push(format!(
                "CREATE EXTERNAL TABLE t{table} STORED AS PARQUET LOCATION '{}'",
                path.display()
            ));
        }
        locally(&files.iter().map(String::as_str).collect::<Vec<_>>());
        let (shards, query) =
            (if case == last { 16 } else { *[1, 2, 4].choose(rng).unwrap() }, any_query(rng));
        let statements = format!(
            "{}; {SETTINGS}; SET random_join.shards = {shards}; SELECT a, b, s, d FROM ({query}) ORDER BY random() LIMIT 40",
            statements.join("; ")
        );
        if case != last {
            cluster.assert_same(&statements, 0);
            continue;
        }
        let (done, client) = (cluster.tasks_done(1), cluster.send(&statements));
        wait_until("the executor has worked", || cluster.tasks_done(1) > done);
        cluster.executors.pop();
        let Output { status, stdout, stderr } = client.wait_with_output().unwrap();
        assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
        assert_eq!(String::from_utf8(stdout).unwrap(), cluster.local_rows(&statements));
    }
}

/// Each process finds the folder in which it runs at the same path.
#[cfg(target_os = "linux")]
#[test]
fn an_executor_whose_copy_of_a_file_differs_is_refused() {
    let cluster = Cluster::start();
    let write = |folder: &str, rows: usize, last: usize| {
        let path = cluster.folder.path().join(folder).join("copy.parquet");
        let query = format!(
            "SELECT CASE WHEN value = 0 THEN {last} ELSE value END AS x, repeat(value || ' ', 200) AS text FROM range({rows})"
        );
        locally(&[
            "SET datafusion.execution.parquet.compression = 'uncompressed'",
            &format!("COPY ({query}) TO '{}'", path.display()),
        ]);
    };
    let table = "CREATE EXTERNAL TABLE c STORED AS PARQUET LOCATION 'file:///proc/self/cwd/copy.parquet'";
    // Large files have a scan of their own.
    for rows in [100, 9000] {
        for folder in ["", "0", "1"] {
            write(folder, rows, 0);
        }
        let queries = ["", ", shards => 2", ", order_version => 1"].map(|options| {
            format!("{table}; SELECT x FROM random_join(c, names, seed => 1{options}) LIMIT 9")
        });
        assert!(queries.iter().all(|query| cluster.rows(query).lines().count() == 10));
        for folder in ["0", "1"] {
            write(folder, rows, 1_000_000);
        }
        for query in queries {
            let error = String::from_utf8(cluster.send(&query).wait_with_output().unwrap().stderr).unwrap();
            assert!(error.contains("copy.parquet") && error.contains("copy differs"), "{query}: {error}");
        }
    }
}
