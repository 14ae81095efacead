//! Streams the rows of any join in uniformly random order, so that a sample of a huge join
//! costs about one read of its inputs.
//!
//! [`register`] adds the table function `random_join` to a DataFusion session. It returns the rows
//! of the natural join of its inputs, and every prefix of them is a uniform sample without
//! replacement. An input may be any query, whose joins and unions are sampled without being computed.
//!
//! ```
//! use datafusion::prelude::SessionContext;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> datafusion::error::Result<()> {
//! let ctx = SessionContext::new();
//! datafusion_random_join::register(&ctx)?;
//!
//! ctx.sql("CREATE TABLE n AS SELECT * FROM range(100000)").await?;
//! let sample = ctx.sql("SELECT * FROM random_join('n(a)', 'n(b)', 'n(c)') LIMIT 5").await?;
//! assert_eq!(sample.count().await?, 5); // of 10^15
//! # Ok(())
//! # }
//! ```
//!
//! The SQL reference is `docs/sql.md` in the repository.

#![forbid(unsafe_code)]

#[cfg(feature = "cluster")]
#[doc(hidden)]
pub mod cluster;
mod costs;
mod exec;
mod guards;
mod plan;
mod rewrite;
mod run;
mod spec;
mod sql;
mod support;

/// What the shell and the Python package need of this crate. It is internal, and may change in any release.
#[doc(hidden)]
pub mod host {
    pub use crate::exec::Announcer;
    pub use crate::guards::{forget_replaced_footer, guard_every_query};
    pub use crate::sql::{plan_sql, set_parameters, with_our_spelling};
    pub use crate::support::files::is_same_version;
}

pub use sql::register;
