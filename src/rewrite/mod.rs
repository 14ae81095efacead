//! Rewrites the plain SQL that asks for a sample, such as `ORDER BY random()`, into requests.
//!
//! | Module | Purpose |
//! |---|---|
//! | `analyzer`, `rewriter` | The analyzer rule, and its three walks over a plan |
//! | `bind` | Fixes the seed and the `WHERE` of each call of `random_join` |
//! | `patterns` | One file for each way to write a sample in plain SQL |
//! | `builder`, `numbers`, `lineage`, `ranks` | What the patterns share: making a request, the values of `random()`, finding it behind a column, and the bounds on a rank |
//! | `endless` | Refuses to read all rows of a sample with replacement |
//! | `order` | Keeps DataFusion from undoing a sample's order on its way to a `LIMIT` |
//! | `prepared` | Delays the optimization of a prepared statement until its samples are known |

mod analyzer;
mod bind;
mod builder;
mod counts;
mod endless;
mod lineage;
mod numbers;
mod order;
mod patterns;
mod prepared;
mod ranks;
mod rewriter;

pub(crate) use analyzer::{RewriteSamples, is_guarded};
pub(crate) use bind::RENAMED_CALL;
pub(crate) use endless::refuse_endless;
pub(crate) use lineage::is_shuffle;
pub(crate) use order::{KeepOrder, SubqueriesIntoInputs};
pub(crate) use patterns::tablesample::{SampleClause, SampleUnit};
pub(crate) use prepared::NotWhilePreparing;
pub(crate) use rewriter::rewrite_input;
