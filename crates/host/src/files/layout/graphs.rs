//! The conventions of published graphs: Matrix Market, KONECT and plain edge lists.

use std::collections::HashSet;
use std::path::Path;

const EDGE_LIST_EXTENSIONS: [&str; 4] = ["edges", "edgelist", "el", "mtx"];
/// What follows the `%` of a KONECT file's first line.
const KONECT_KINDS: [&str; 3] = ["sym", "asym", "bip"];
/// Words from which people make the names of an edge's two ends.
const END_WORDS: &str = "source target src dst dest destination origin from to head tail start end left right \
    first second parent child node vertex id name user item follower followee sender receiver subject object \
    citing cited key value column col winner loser home away employee manager";
/// In a list of fewer edges, it means little that the ends of the first do not come up again.
const SHORT_LIST: usize = 20;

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
        let is_matrix = banner == "matrixmarket";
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
        let numbers = head.lines().nth(comments).map_or(0, |line| line.split_whitespace().count());
        let has_size = is_matrix || (extension == "mtx" && numbers == 3);
        Self { is_edge_list: !words.contains(&"array"), lines: comments + usize::from(has_size), notes }
    }
}

/// Whether a first row of words is likelier to be an edge than a header. `first` and each of `edges` are
/// the first two cells of a row, and `rest` is the text after the first row. `is_expected` tells that the
/// file is of a kind that usually has no header.
pub(super) fn is_an_edge(first: [&str; 2], edges: &[[&str; 2]], rest: &str, is_expected: bool) -> bool {
    let [sources, targets] = [0, 1].map(|end| edges.iter().map(|edge| edge[end]).collect::<HashSet<_>>());
    let shares_nodes = !sources.is_disjoint(&targets);
    let mut later_cells = rest.split(['\n', '\r', '\t', ' ', ',', ';', '|']);
    if first.iter().any(|node| sources.contains(node) || targets.contains(node))
        || (shares_nodes && later_cells.any(|cell| first.contains(&cell)))
    {
        return true;
    }
    let named_like_ends = edges.iter().filter(|edge| names_ends(**edge)).count();
    if names_ends(first) && 2 * named_like_ends <= edges.len() {
        return false;
    }
    let nodes = || sources.iter().chain(&targets);
    let looks_like_a_node = |cell: &&str| edges.is_empty() || nodes().any(|node| style(node) == style(cell));
    if is_expected {
        return first.iter().any(looks_like_a_node);
    }
    // In a long list, one end or the other would have come up again.
    let longest = nodes().map(|node| node.len()).max().unwrap_or(0);
    shares_nodes
        && edges.len() < SHORT_LIST
        && first.iter().all(|cell| looks_like_a_node(cell) && cell.len() <= longest + 1)
}

/// Whether a name starts with a capital, and whether it has a digit.
fn style(name: &str) -> (bool, bool) {
    (name.starts_with(char::is_uppercase), name.contains(|c: char| c.is_ascii_digit()))
}

fn names_ends(cells: [&str; 2]) -> bool {
    let is_end_word = |word: &str| END_WORDS.split(' ').any(|known| known.eq_ignore_ascii_case(word));
    let is_numbered_pair = cells[0]
        .strip_suffix('1')
        .is_some_and(|stem| cells[1].strip_suffix('2') == Some(stem) && stem.len() > 1);
    is_numbered_pair
        || cells.iter().all(|cell| cell.len() == 1)
        || cells.iter().any(|cell| cell.split(|c: char| !c.is_alphabetic()).any(is_end_word))
}
