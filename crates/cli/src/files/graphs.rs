//! The conventions of published graphs: Matrix Market, KONECT and plain edge lists.

use std::collections::HashSet;
use std::path::Path;

const EDGE_LIST_EXTENSIONS: [&str; 4] = ["edges", "edgelist", "el", "mtx"];
/// What follows the `%` of a KONECT file's first line.
const KONECT_KINDS: [&str; 3] = ["sym", "asym", "bip"];
/// Words from which people make the names of an edge's two ends.
const END_WORDS: &str = "source target src dst dest destination origin from to head tail start end left right \
    first second parent child node vertex id name user item follower followee sender receiver subject object \
    citing cited key value column col";

/// What a file's name and first lines say of it, before any row is looked at.
#[derive(Debug, Default)]
pub(super) struct Preamble {
    /// Whether each row is an edge's two ends, with or without more fields after them.
    pub is_edge_list: bool,
    /// The lines before the rows.
    pub lines: usize,
    pub notes: Vec<String>,
}

impl Preamble {
    pub(super) fn of(head: &str, path: &Path, extension: &str) -> Self {
        let first_line = head.lines().next().unwrap_or_default().to_lowercase();
        let words: Vec<&str> = first_line.strip_prefix('%').unwrap_or_default().split_whitespace().collect();
        let banner = words.first().map_or("", |word| word.trim_start_matches('%'));
        let is_matrix = banner == "matrixmarket" || extension == "mtx";
        let is_konect = KONECT_KINDS.contains(&banner)
            || (path.file_name().is_some_and(|name| name.to_string_lossy().starts_with("out."))
                && !["csv", "tsv", "txt", "dat"].contains(&extension));
        if !is_matrix && !is_konect && !EDGE_LIST_EXTENSIONS.contains(&extension) {
            return Self::default();
        }
        let comments =
            head.lines().take_while(|line| line.starts_with('%') || line.trim().is_empty()).count();
        let mut notes = Vec::new();
        if words.iter().any(|word| word.ends_with("symmetric") || ["sym", "hermitian"].contains(word)) {
            notes.push("the graph is undirected, and each edge is listed in one direction only".into());
        }
        // A matrix has one more line, with its size.
        Self { is_edge_list: !words.contains(&"array"), lines: comments + usize::from(is_matrix), notes }
    }
}

/// Whether a first row of words is likelier to be an edge than a header. `first` and each of `edges`
/// are the first two cells of a row. `is_expected` tells that the file is likely to be an edge list.
pub(super) fn is_an_edge(first: [&str; 2], edges: &[[&str; 2]], is_expected: bool) -> bool {
    let [sources, targets] = [0, 1].map(|end| edges.iter().map(|edge| edge[end]).collect::<HashSet<_>>());
    if first.iter().any(|node| sources.contains(node) || targets.contains(node)) {
        return true;
    }
    let named_like_ends = edges.iter().filter(|edge| names_ends(**edge)).count();
    let is_header = names_ends(first) && 2 * named_like_ends <= edges.len();
    !is_header && (is_expected || !sources.is_disjoint(&targets))
}

fn names_ends(cells: [&str; 2]) -> bool {
    let is_end_word = |word: &str| END_WORDS.split(' ').any(|known| known.eq_ignore_ascii_case(word));
    cells.iter().all(|cell| cell.len() == 1)
        || cells.iter().any(|cell| cell.split(|c: char| !c.is_alphabetic()).any(is_end_word))
}
