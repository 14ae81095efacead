//! Rewrites a tree of sampling operators. Each rule is applied to the nodes from the leaves up.

mod filters;
mod pilots;
mod rules;

pub(super) use rules::optimize;
