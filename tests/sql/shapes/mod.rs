//! Outer, semi and anti joins, ranges, alternatives and unions.

mod fairness;
mod generated;
mod kept;
mod resources;

/// A call that has `query` as its one input.
fn as_input(function: &str, query: &str, options: &str) -> String {
    format!("SELECT * FROM {function}('{}'{options})", query.replace('\'', "''"))
}
