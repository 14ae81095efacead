//! `random_join` on [Apache DataFusion Ballista](https://datafusion.apache.org/ballista/), for people
//! who build their own scheduler, executor or client. The `random-join-cluster` binary has all three.
//!
//! | Process | Needs |
//! |---|---|
//! | Client | A configuration from [`configure`], and `datafusion_random_join::register` |
//! | Scheduler | [`configure`] in its `override_config_producer`, [`LogicalCodec`] and [`PhysicalCodec`] |
//! | Executor | [`PhysicalCodec`] |
//!
//! ```no_run
//! use ballista::prelude::{SessionConfigExt, SessionContextExt};
//! use datafusion::execution::SessionStateBuilder;
//! use datafusion::prelude::{SessionConfig, SessionContext};
//!
//! # async fn client() -> datafusion::error::Result<()> {
//! let config = random_join_cluster::configure(SessionConfig::new_with_ballista());
//! let state = SessionStateBuilder::new().with_config(config).with_default_features().build();
//! let ctx = SessionContext::remote_with_state("df://localhost:50050", state).await?;
//! datafusion_random_join::register(&ctx)?;
//! # Ok(())
//! # }
//! ```
//!
//! Shards are dealt out to `target_partitions` partitions, so set that to at least their number.

#![forbid(unsafe_code)]

mod functions;
mod logical;
mod physical;

use std::sync::Arc;

use ballista_core::config::BALLISTA_ADAPTIVE_PLANNER_ENABLED;
use ballista_core::extension::SessionConfigExt;
use datafusion::prelude::SessionConfig;

pub use logical::LogicalCodec;
pub use physical::PhysicalCodec;

/// Adds the `random_join.*` settings to a Ballista configuration, and wraps the codecs that it has.
///
/// It also turns off `ballista.planner.adaptive.enabled`, under which a query whose executor is lost
/// can wait for ever.
#[must_use]
pub fn configure(config: SessionConfig) -> SessionConfig {
    let logical = LogicalCodec::new(config.ballista_logical_extension_codec());
    let physical = PhysicalCodec::new(config.ballista_physical_extension_codec());
    datafusion_random_join::cluster::with_settings(config)
        .set_bool(BALLISTA_ADAPTIVE_PLANNER_ENABLED, false)
        .with_ballista_logical_extension_codec(Arc::new(logical))
        .with_ballista_physical_extension_codec(Arc::new(physical))
}
