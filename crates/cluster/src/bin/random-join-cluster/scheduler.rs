//! The `scheduler` subcommand.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ballista_core::object_store::session_state_with_s3_support;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::start_server;
use datafusion_random_join::cluster::with_guards;
use random_join_cluster::{LogicalCodec, PhysicalCodec};

use crate::config::{Outcome, POLICY, session_config};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The address to listen on. Whoever reaches it can read and write the executors' files
    #[arg(long, default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The port to listen on
    #[arg(long, default_value_t = 50050)]
    port: u16,
    /// The seconds of silence after which an executor's tasks go to the others
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(8..=86_400))]
    executor_timeout: u64,
}

pub(crate) async fn run(flags: Flags) -> Outcome {
    let config = SchedulerConfig {
        bind_port: flags.port,
        scheduling_policy: POLICY,
        executor_timeout_seconds: flags.executor_timeout,
        no_executors_grace_period_seconds: flags.executor_timeout,
        expire_dead_executor_interval_seconds: 1,
        override_config_producer: Some(Arc::new(session_config)),
        override_session_builder: Some(Arc::new(|config| {
            session_state_with_s3_support(config).map(with_guards)
        })),
        override_logical_codec: Some(Arc::new(LogicalCodec::default())),
        override_physical_codec: Some(Arc::new(PhysicalCodec::default())),
        ..SchedulerConfig::default()
    };
    let (cluster, address) =
        (BallistaCluster::new_from_config(&config).await?, SocketAddr::new(flags.bind, flags.port));
    eprintln!("Starting a scheduler on {address}");
    start_server(cluster, address, Arc::new(config))
        .await
        .map_err(|error| format!("the scheduler on {address} stopped: {error}").into())
}
