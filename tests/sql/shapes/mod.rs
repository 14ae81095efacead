//! Outer, semi and anti joins, ranges, alternatives and unions.

mod generated;

/// A call that has `query` as its one input.
fn as_input(function: &str, query: &str, options: &str) -> String {
    format!("SELECT * FROM {function}('{}'{options})", query.replace('\'', "''"))
}
