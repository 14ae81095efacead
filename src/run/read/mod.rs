//! Reads the child plans on the runtime, and keeps their rows where they can be found by number.

mod chunking;
mod loaded;
mod reader;
mod sizes;

pub(crate) use chunking::Chunking;
pub(crate) use loaded::LoadedScan;
pub(crate) use reader::{Reader, Sink, Source, open};
pub(crate) use sizes::{ScanSizes, exact_rows};
