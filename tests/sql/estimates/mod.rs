//! `random_join_estimate`: its exact answers, the coverage of its intervals, and how it ends.

mod coverage;
mod endings;
mod exact;

use crate::shapes::as_input;
use crate::support::Row;

fn estimate(query: &str, options: &str) -> String {
    as_input("random_join_estimate", query, options)
}

/// The `keys` of each row and then its values, without their intervals and without `exact`.
fn values(rows: &[Row], keys: usize) -> Vec<Row> {
    let of_row =
        |row: &Row| row[..keys].iter().chain(row[keys..row.len() - 1].iter().step_by(3)).cloned().collect();
    rows.iter().map(of_row).collect()
}

/// Whether two tables are the same, but for the last digits of their numbers.
fn agree(a: &[Row], b: &[Row]) -> bool {
    let same = |(a, b): (&String, &String)| match (a.parse::<f64>(), b.parse::<f64>()) {
        (Ok(a), Ok(b)) if a.is_finite() && b.is_finite() => (a - b).abs() <= 1e-9 * a.abs().max(1.0),
        _ => a == b,
    };
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.len() == b.len() && a.iter().zip(b).all(same))
}
