//! Streams the rows of any equi-join in uniformly random order, so that a sample of a huge join
//! costs about one read of its inputs.
//!
//! [`register`] adds the table function `random_join` to a DataFusion session. It returns the rows
//! of the natural join of its inputs, and every prefix of them is a uniform sample without
//! replacement.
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

mod options;
mod plan;
mod run;
mod sql;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

use crate::options::Settings;
use crate::sql::{Function, Planner};

/// Adds `random_join` and the `random_join.*` settings to a session. A second call changes nothing.
///
/// # Errors
///
/// If DataFusion refuses one of the registrations.
pub fn register(ctx: &SessionContext) -> Result<()> {
    let state = ctx.state_ref();
    let mut state = state.write();
    for function in Function::ALL {
        state.register_udtf(function.name(), Arc::new(function));
    }
    let extensions = &mut state.config_mut().options_mut().extensions;
    if extensions.get::<Settings>().is_none() {
        extensions.insert(Settings::default());
        state.register_relation_planner(Arc::new(Planner))?;
    }
    Ok(())
}
