//! Foreign-key sampling: samples a join through its largest input, the *fact table*, with no index.
//!
//! One pass over each other input's key shows that it is unique there, so a fact row is part of at most one result. A
//! uniform sample of the fact rows then gives a uniform sample of the results. So this draws a few more fact rows than
//! the limit, reduces the other inputs by semi-joins to the rows that those lead to, and joins only these. If that
//! gives too few results it starts afresh with more. Whether an attempt succeeds depends only on the number of its
//! results, so none is favoured. Once an attempt would take too much of the fact table, the indexes are built after
//! all.
//!
//! It is for a join with a limit whose indexes would be too large to cache. The order depends on where the fact rows lie,
//! so it is not for a join that has a seed.

mod chain;
mod fact;
mod sampler;

pub(crate) use fact::FactTable;
pub(crate) use sampler::{ForeignKeySampler, may_sample_by_foreign_keys};
