//! Samples a foreign-key join through its largest input, the *fact table*, with no index.
//!
//! If each other input is looked up by a key that is unique in it, a fact row is part of at most one result.
//! A uniform sample of the fact rows then gives a uniform sample of the results. So this draws some fact
//! rows, keeps the rows of the other inputs that they lead to, and joins only those. If that gives too few
//! results it starts afresh with more, which favours no result over another.
//!
//! The order depends on where the fact rows lie, so this is not for a join that has a seed.

mod chain;
mod fact;
mod sampler;

pub(crate) use fact::Fact;
pub(crate) use sampler::{LookupSampler, may_look_up};
