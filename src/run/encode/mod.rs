//! Turns key values into the `u32` codes that the core joins on. Codes are in the order of their values.
//!
//! Each column first gets codes of its own (`column`), by subtraction (`dense`) or from a `dictionary`.
//! Those are then mapped to the codes that all columns of a key share (`domain`), and `join` lays out
//! the slots over those.
//!
//! When a table changes, `revise` updates a dictionary, or the domain is `extended` by codes for the new values.

mod column;
mod dense;
mod dictionary;
mod domain;
mod extended;
mod join;
mod key;
mod ranks;
mod revise;
mod share;

pub(crate) use column::{KeyColumn, as_key};
pub(crate) use extended::{ExtendedDomain, Extender};
pub(crate) use join::{CodedJoin, IndexedJoin, InputKeys};
