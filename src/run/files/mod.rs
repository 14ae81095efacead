//! Reads an input's [`Files`](crate::spec::Files): all of their rows, or those at some addresses.
//!
//! DataFusion's own readers do the decoding, so rows are the same as in any other scan. This module gives each
//! row its address, chooses the rows and pages to read, and notices when a file has changed.

mod parquet;
mod pass;
mod prefetched;
mod project;
mod reread;
mod version;

pub(crate) use parquet::row_groups_in_footer;
pub(crate) use pass::Pass;
pub(crate) use prefetched::PrefetchedRows;
pub(crate) use reread::Rereader;
pub(crate) use version::present_version;

#[cfg(feature = "cluster")]
pub(crate) use version::{changed_file, verify_file};
