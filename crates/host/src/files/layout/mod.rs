//! Guesses the layout of a text file from its first lines: its separator, its title and its header.

mod graphs;
mod header;
mod sample;
mod separator;

pub(super) use header::Layout;
pub(super) use sample::is_value;
