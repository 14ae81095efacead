//! Reads the child plans on the runtime, and keeps their rows where they can be found by number.
//!
//! Keys and addresses from large files are `packed` as they stream past, mostly to four bytes or fewer.

mod addressed;
mod chunking;
mod frame;
mod loaded;
mod loader;
mod packed;
mod pairing;
mod reader;
mod sizes;
mod values;

pub(crate) use addressed::AddressedRows;
pub(crate) use chunking::Chunking;
pub(crate) use loaded::LoadedScan;
pub(crate) use loader::{Packing, load};
pub(crate) use packed::Packed;
pub(crate) use pairing::{KeyRows, Pairing};
pub(crate) use reader::{Reader, ScanPartition, Sink, open};
pub(crate) use sizes::{ScanSizes, exact_rows};
pub(crate) use values::Values;
