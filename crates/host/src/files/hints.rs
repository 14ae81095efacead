//! What users and calls of `random_join` should know of text files, besides their rows.

use std::collections::{BTreeMap, HashMap, HashSet};

use datafusion::logical_expr::{Expr, lit};

use super::detect::TextFile;

/// The most files of one table that get notes of their own.
const NOTED_FILES: usize = 3;

/// Hints are the answers of a table's `get_column_default`, under names that no column has. The library's `sql` module
/// reads them.
impl TextFile {
    pub(crate) fn edge_list_hint(&self) -> Option<(String, Expr)> {
        self.layout.is_edge_list.then(|| ("random_join.edge_list".into(), lit(true)))
    }

    /// Returns the hints of a table that has only this file.
    pub(crate) fn hints(&self) -> HashMap<String, Expr> {
        let first_row = self.layout.header.iter().flatten().filter(|_| self.layout.header_may_be_an_edge);
        first_row
            .enumerate()
            .map(|(column, cell)| (format!("random_join.first_row.{column}"), lit(cell)))
            .collect()
    }
}

/// A statement that reads the files at `path` with these `options`.
pub(crate) fn statement(path: &str, options: &BTreeMap<&str, String>) -> String {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
    let options: Vec<String> =
        options.iter().map(|(name, value)| format!("'text.{name}' {}", quoted(value))).collect();
    format!(
        "CREATE EXTERNAL TABLE t STORED AS TEXT LOCATION {} OPTIONS ({});",
        quoted(path),
        options.join(", ")
    )
}

/// What was assumed about `files`, each of which comes with its path. The same assumptions are not repeated for a
/// further file.
pub(crate) fn notes_on(files: &[(String, &TextFile)]) -> Vec<String> {
    let mut seen = HashSet::new();
    let doubtful: Vec<_> =
        files.iter().filter(|(_, file)| !file.notes.is_empty() && seen.insert(&file.notes)).collect();
    let note = |(path, file): &&(String, &TextFile)| {
        let (notes, statement) = (file.notes.join("\n  - "), statement(path, &file.options));
        format!("Reading {path}:\n  - {notes}\n  To settle this, adjust and run:\n  {statement}")
    };
    let further = doubtful.get(NOTED_FILES).map(|(path, _)| {
        format!(
            "{} more file(s) need assumptions, such as {path}; read one by itself to see them",
            doubtful.len() - NOTED_FILES
        )
    });
    doubtful.iter().take(NOTED_FILES).map(note).chain(further).collect()
}
