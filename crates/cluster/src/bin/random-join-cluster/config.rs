//! The settings and types that the subcommands share.

use std::error::Error;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::object_store::session_config_with_s3_support;
use datafusion::prelude::SessionConfig;

/// Executors ask for tasks. When the scheduler pushes them, it loses count of an executor's free
/// slots whenever a stage is rolled back, and the query can then wait for ever.
pub(crate) const POLICY: TaskSchedulingPolicy = TaskSchedulingPolicy::PullStaged;

pub(crate) type Outcome = Result<(), Box<dyn Error>>;

/// A host and a port.
#[derive(Debug, Clone)]
pub(crate) struct Address(pub String, pub u16);

impl std::str::FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.rsplit_once(':').filter(|(host, _)| !host.is_empty() && !host.contains('/'));
        let address = parts.and_then(|(host, port)| Some(Self(host.into(), port.parse().ok()?)));
        address.ok_or_else(|| "expected a host and a port, such as 127.0.0.1:50050".into())
    }
}

pub(crate) fn session_config() -> SessionConfig {
    random_join_cluster::configure(session_config_with_s3_support())
}
