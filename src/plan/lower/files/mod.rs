//! Recognises an input that is a filter and a projection of one of DataFusion's file scans. Its rows have addresses, so
//! its columns can be materialised late.

mod find;
mod listing;
mod row_wise;
mod sizes;

pub(super) use find::{bytes_in_files, find_files};
