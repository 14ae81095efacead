//! The operators around a part of a query that is computed in full.

mod full_pass;
mod listing;

pub use full_pass::Announcer;
pub(crate) use full_pass::FullPass;
pub(crate) use listing::CheaperListing;
