//! Turns key values into the `u32` codes that the core joins on. Codes are in the order of their values.
//!
//! Each column first gets codes of its own (`column`), so that they and its indexes can be cached. Integers that lie close
//! together get them by subtraction (`dense`), and all else from a sorted `dictionary`. A column is encoded once, however
//! many inputs read it. Each query maps those codes to the ones that all columns of a key share (`domain`). That mapping is
//! increasing, so nothing is sorted again. `join` then lays out the slots.
//!
//! When a table changes, `revise` updates a dictionary, or the domain is `extended` by codes for the new values.

mod column;
mod dense;
mod dictionary;
mod domain;
mod extended;
mod join;
mod key;
mod numbering;
mod ranks;
mod revise;
mod sorted_runs;

pub(crate) use column::{KeyColumn, as_key};
pub(crate) use extended::{ExtendedDomain, Extender};
pub(crate) use join::{CodedJoin, IndexedJoin, InputKeys};

pub(crate) use sorted_runs::{SortedRows, SortedRuns, UNSORTED, unsorted_rows};
