//! Helpers for Arrow and DataFusion that know nothing of sampling.

pub(crate) mod arrays;
pub(crate) mod batch;
pub(crate) mod context;
pub(crate) mod files;
pub(crate) mod fingerprint;
pub(crate) mod grouping;
pub(crate) mod integers;
pub(crate) mod later;
pub(crate) mod logical;
#[cfg(feature = "cluster")]
pub(crate) mod proto;
pub(crate) mod stack;
pub(crate) mod syntax;
pub(crate) mod wrapper;
