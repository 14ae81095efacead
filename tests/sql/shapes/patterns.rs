//! Patterns in a labelled graph, which have many tables, many cycles, and vertices that must differ.

use std::collections::BTreeMap;

use datafusion::prelude::SessionContext;
use rand::prelude::*;

use super::as_input;
use crate::support::*;

const VERTICES: usize = 150;
const LABELS: usize = 3;

/// A directed graph whose edges mostly join close vertices. A few come twice.
fn edges(rng: &mut StdRng) -> Vec<[usize; 2]> {
    let mut edge = |_| {
        let (from, reach) = (rng.random_range(0..VERTICES), if rng.random_bool(0.5) { 7 } else { VERTICES });
        [from, (from + rng.random_range(0..reach)) % VERTICES]
    };
    (0..1800).map(&mut edge).collect()
}

struct Pattern {
    labels: Vec<usize>,
    edges: Vec<[usize; 2]>,
}

impl Pattern {
    /// The subgraph around a random vertex, so that it has a match.
    fn within(graph: &[[usize; 2]], size: usize, rng: &mut StdRng) -> Self {
        let mut vertices = vec![graph[rng.random_range(0..graph.len())][0]];
        while vertices.len() < size {
            let leaving = graph.iter().filter(|[a, b]| vertices.contains(a) != vertices.contains(b));
            let new = leaving.flatten().filter(|end| !vertices.contains(end)).collect::<Vec<_>>();
            let ties = |end: &&usize| new.iter().filter(|other| other == &end).count().pow(3);
            vertices.push(**new.choose_weighted(rng, ties).unwrap());
        }
        let place = |vertex| vertices.iter().position(|other| other == vertex);
        let mut edges: Vec<_> =
            graph.iter().filter_map(|[a, b]| Some([place(a)?, place(b)?])).filter(|[a, b]| a != b).collect();
        edges.sort_by_key(|&[a, b]| (a.max(b), a, b));
        edges.dedup();
        Self { labels: vertices.iter().map(|vertex| vertex % LABELS).collect(), edges }
    }

    /// It selects each vertex, and the number of its first edge.
    fn sql(&self) -> String {
        let (mut columns, mut conditions) = (BTreeMap::new(), Vec::new());
        for (number, edge) in self.edges.iter().enumerate() {
            for (vertex, end) in edge.iter().zip(["src", "dst"]) {
                conditions.push(format!("e{number}.{end}_label = {}", self.labels[*vertex]));
                let column = columns.entry(*vertex).or_insert(format!("e{number}.{end}"));
                conditions.push(format!("e{number}.{end} = {column}"));
            }
        }
        for (a, b) in (0..columns.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            conditions.extend(
                (self.labels[a] == self.labels[b]).then(|| format!("{} <> {}", columns[&a], columns[&b])),
            );
        }
        let selected: Vec<_> =
            columns.iter().map(|(vertex, column)| format!("{column} AS v{vertex}")).collect();
        let tables: Vec<_> = (0..self.edges.len()).map(|number| format!("edge e{number}")).collect();
        format!(
            "SELECT {}, e0.id FROM {} WHERE {}",
            selected.join(", "),
            tables.join(", "),
            conditions.join(" AND ")
        )
    }

    /// Its rows, by backtracking.
    fn rows(&self, graph: &[[usize; 2]]) -> Vec<Row> {
        let mut ids = BTreeMap::<_, Vec<usize>>::new();
        graph.iter().enumerate().for_each(|(id, &edge)| ids.entry(edge).or_default().push(id));
        let mut matches = vec![Vec::new()];
        for (vertex, &label) in self.labels.iter().enumerate() {
            let longer = matches.iter().flat_map(|known: &Vec<usize>| {
                let new = (label..VERTICES).step_by(LABELS).filter(|new| !known.contains(new));
                new.map(move |new| [&known[..], &[new]].concat())
            });
            let due = || self.edges.iter().filter(|[a, b]| *a.max(b) == vertex);
            matches = longer.filter(|row| due().all(|&[a, b]| ids.contains_key(&[row[a], row[b]]))).collect();
        }
        let mut rows = Vec::new();
        for row in matches {
            let mut of_edges = self.edges.iter().map(|&[a, b]| &ids[&[row[a], row[b]]]);
            let (firsts, copies) = (of_edges.next().unwrap(), of_edges.map(Vec::len).product());
            let with_id = |id| row.iter().chain([id]).map(usize::to_string).collect();
            rows.extend(firsts.iter().flat_map(|id| vec![with_id(id); copies]));
        }
        rows.sort();
        rows
    }
}

async fn with_edges(ctx: SessionContext, graph: &[[usize; 2]], order: &str) -> SessionContext {
    let values: Vec<_> = graph.iter().enumerate().map(|(id, [a, b])| format!("({id}, {a}, {b})")).collect();
    let labelled = format!("SELECT *, src % {LABELS} AS src_label, dst % {LABELS} AS dst_label");
    rows(
        &ctx,
        &format!(
            "CREATE TABLE edge AS {labelled} FROM (VALUES {}) t(id, src, dst) {order}",
            values.join(", ")
        ),
    )
    .await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn patterns_have_the_rows_that_backtracking_finds_in_every_way_to_draw() {
    let rng = &mut StdRng::seed_from_u64(1);
    let graph = edges(rng);
    let ctx = with_edges(session(2, 1000), &graph, "").await;
    let (other, mut are_tightened) = (with_edges(session(1, 8192), &graph, "ORDER BY id DESC").await, 0);
    for size in [5, 6, 7, 7, 8, 8, 9, 10] {
        let pattern = Pattern::within(&graph, size, rng);
        let (query, wanted) = (pattern.sql(), pattern.rows(&graph));
        let call = |options: &str| as_input("random_join", &query, options);
        for options in
            ["", ", weight => 'v0 + 1'", ", shards => 3", ", group_by => 'v1', per_group => 1000000"]
        {
            assert!(sorted_rows(&ctx, &call(options)).await == wanted, "{query}{options}");
        }
        let count = rows(&ctx, &as_input("random_join_count", &query, ", error => 0")).await;
        assert_eq!(count[0][0], wanted.len().to_string(), "{query}");
        let first = format!("{} LIMIT 20", call(", seed => 1"));
        assert_eq!(rows(&ctx, &first).await, rows(&other, &first).await, "{query}");
        let plain = as_input("random_join", &query.replace(" <> ", " + 999 > "), ", order_version => 1");
        are_tightened += usize::from(
            8 * metric(&ctx, &first, "bound").await
                < metric(&ctx, &format!("{plain} LIMIT 1"), "bound").await,
        );
    }
    assert!(are_tightened >= 4, "{are_tightened} patterns have far fewer slots");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_of_a_pattern_is_uniform() {
    let graph = edges(&mut StdRng::seed_from_u64(2));
    let ctx = with_edges(session(2, 1000), &graph, "").await;
    // Two triangles that a path links, with three further vertices.
    let edges = vec![[0, 1], [0, 2], [1, 2], [2, 3], [3, 4], [3, 5], [4, 5], [5, 6], [5, 7], [0, 8]];
    let pattern = Pattern { labels: vec![0, 1, 2, 0, 1, 2, 0, 0, 1], edges };
    let all = pattern.rows(&graph);
    let sample =
        rows(&ctx, &format!("{} LIMIT 3000", as_input("random_join", &pattern.sql(), ", seed => 1"))).await;
    assert!(all.len() > 10_000 && (0..10).all(|column| fits(&sample, &all, column)), "{} rows", all.len());
    let mut distinct = all.clone();
    distinct.dedup();
    let without_copies: Vec<Row> =
        distinct.choose_multiple(&mut StdRng::seed_from_u64(0), 3000).cloned().collect();
    assert!(!(0..10).all(|column| fits(&without_copies, &all, column)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_may_have_over_a_hundred_tables() {
    let ctx = rewriting(session(2, 1000)).await;
    rows(
        &ctx,
        "CREATE TABLE step AS SELECT value / 2 AS src, (value / 2 + value % 2) % 5 AS dst FROM range(10)",
    )
    .await;
    let joins: Vec<_> =
        (1..110).map(|place| format!("JOIN step s{place} ON s{place}.src = s{}.dst", place - 1)).collect();
    let from = format!("FROM step s0 {}", joins.join(" "));
    let count = rows(&ctx, &as_input("random_join_count", &format!("SELECT 1 {from}"), "")).await;
    assert_eq!(count[0][0], (5_u128 << 110).to_string());
    seed(&ctx, Some(1)).await;
    let ends = rows(&ctx, &format!("SELECT coalesce(s109.dst, 0), s0.src {from} WHERE s0.src + s9.src < 9 ORDER BY random() LIMIT 500")).await;
    assert!(ends.len() == 500 && is_even(numbers(&ends, 0).into_iter().map(|end| end as usize), 5));
}
