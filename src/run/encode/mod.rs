//! Turns key values into the `u32` codes that the core joins on. Codes are in the order of their values.
//!
//! Each column first gets codes of its own (`column`), by subtraction (`dense`) or from a `dictionary`.
//! Those are then mapped to the codes that all columns of a key share (`domain`), and `join` lays out
//! the slots over those.

mod column;
mod dense;
mod dictionary;
mod domain;
mod join;
mod key;
mod ranks;
mod share;

pub(crate) use column::{KeyColumn, as_key};
pub(crate) use domain::Domain;
pub(crate) use join::{IndexedJoin, InputKeys};
