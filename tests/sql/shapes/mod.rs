//! Outer, semi and anti joins, ranges, alternatives and unions.

mod computed;
mod distinct;
mod fairness;
pub(crate) mod generated;
pub(crate) mod generator;
mod kept;
mod patterns;
mod ranges;
mod resources;
mod sharded;

use datafusion::prelude::SessionContext;

use crate::support::*;

/// Each with what its plan must show. Hubs have most matches, so the first columns tell a bias.
pub(crate) const SHAPES: [(&str, &str); 19] = [
    ("a.src, b.dst FROM e a LEFT JOIN few b ON a.dst = b.src", "left b"),
    ("a.src, c.dst FROM few b RIGHT JOIN e a ON a.dst = b.src LEFT JOIN few c ON c.src = b.dst", "left c"),
    ("a.src, c.dst FROM e a LEFT JOIN (few b JOIN few c ON c.src = b.dst) ON a.dst = b.src", "inner c"),
    (
        "a.src, b.dst FROM e a LEFT JOIN few b ON a.dst = b.src AND a.src % 2 <> b.dst % 2",
        "RandomJoinMatchExec",
    ),
    ("a.src, b.dst FROM few a FULL JOIN e b ON a.dst = b.src + 20", "RandomJoinUnionExec"),
    (
        "a.src, d.dst FROM few a JOIN e b ON a.dst = b.src JOIN few c ON b.dst = c.src AND c.dst = a.src
        LEFT JOIN few d ON d.src = a.src + 9",
        "left d",
    ),
    (
        "a.src, b.dst FROM e a JOIN few b ON a.dst = b.src WHERE b.dst NOT IN (SELECT src FROM few WHERE dst = 0)",
        "anti",
    ),
    (
        "a.src, b.dst FROM e a JOIN few b ON a.dst = b.src WHERE EXISTS (SELECT 1 FROM few WHERE src = a.src)",
        "semi",
    ),
    (
        "a.src, b.dst FROM few a, few b WHERE EXISTS (SELECT 1 FROM e WHERE src = a.src AND dst = b.dst)",
        "distinct keys",
    ),
    (
        "a.src, b.dst FROM few a, few b WHERE NOT EXISTS (SELECT 1 FROM e WHERE src = a.src AND dst = b.dst)",
        "RandomJoinMatchExec",
    ),
    ("a.src, b.dst FROM e a JOIN few b ON abs(b.src - a.dst) <= 1", "inner b"),
    ("a.src, b.dst FROM e a JOIN e b ON a.src = b.src AND a.dst < b.dst", "detours=0"),
    (
        "a.src, b.dst FROM e a JOIN e b ON a.src = b.src AND b.dst BETWEEN a.dst + 9 AND a.dst + 10",
        "detours=1",
    ),
    ("a.src, b.dst FROM few a JOIN few b ON a.src <= b.dst AND b.src <= a.dst + 20", "inner b"),
    (
        "a.src, b.dst FROM e a JOIN few b ON a.src = b.src OR a.dst = b.dst OR a.src = b.dst",
        "RandomJoinUnionExec",
    ),
    (
        "a.src, b.dst FROM e a JOIN few b USING (src) UNION ALL SELECT src + 100, dst + 100 FROM e",
        "RandomJoinUnionExec",
    ),
    (
        "d.src, a.dst FROM few a JOIN few b ON a.dst = b.src JOIN few c ON b.dst = c.src AND c.dst = a.src
        RIGHT JOIN e d ON d.src = a.src",
        "RandomJoinUnionExec",
    ),
    ("a.src, b.dst FROM e a, e b WHERE (a.src * 31 + b.dst * a.dst) % 1009 = 7", "detours=1"),
    (
        "a.src, c.dst FROM e a, few b LEFT JOIN few c ON c.src = b.dst WHERE (a.dst * 37 + b.src) % 1009 = 7",
        "detours=1",
    ),
];

pub(crate) async fn with_graphs() -> SessionContext {
    let ctx = rewriting(session(2, 1000)).await;
    register(&ctx, "e", &graph(60, 1500), 400);
    register(&ctx, "few", &graph(30, 150), 100);
    ctx
}

/// A call that has `query` as its one input.
pub(crate) fn as_input(function: &str, query: &str, options: &str) -> String {
    format!("SELECT * FROM {function}('{}'{options})", query.replace('\'', "''"))
}
