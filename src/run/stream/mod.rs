//! Works on streams of rows that have been drawn, by their arrival times.
//!
//! `union` merges the branches of a union, `postpone` orders rows that each had a chance of their own, and `repeat` makes
//! a sample with replacement of one without.

mod postpone;
mod repeat;
mod union;

pub(crate) use postpone::postpone;
pub(crate) use repeat::{Replacement, repeat};
pub(crate) use union::{count_branches, merge_branches};
