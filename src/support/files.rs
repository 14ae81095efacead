//! Versions of the files in a store.

use datafusion::object_store::ObjectMeta;

/// A mark that changes when `file` does, and is the same whether a listing or a read has described it.
///
/// Azure lists an entity tag without the quotes that it sends with a read, and a server that compresses marks its tags
/// as weak. A listing may also have a finer time than a header, so the time counts only where there is no tag.
pub(crate) fn version_of(file: &ObjectMeta) -> String {
    match &file.e_tag {
        Some(tag) => format!("{} {}", file.size, tag.trim_start_matches("W/").trim_matches('"')),
        None => format!("{} {}", file.size, file.last_modified),
    }
}

/// Whether two descriptions of a file can be of the same bytes.
#[must_use]
pub fn is_same_version(a: &ObjectMeta, b: &ObjectMeta) -> bool {
    if a.e_tag.is_some() == b.e_tag.is_some() {
        version_of(a) == version_of(b)
    } else {
        a.size == b.size && a.last_modified.timestamp() == b.last_modified.timestamp()
    }
}
