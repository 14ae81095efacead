//! The `executor` subcommand.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use ballista_core::object_store::runtime_env_with_s3_support;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use random_join_cluster::{LogicalCodec, PhysicalCodec};

use crate::config::{Address, Outcome, POLICY, session_config};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The scheduler's host and port
    #[arg(long, default_value = "127.0.0.1:50050")]
    scheduler: Address,
    /// The address to listen on. Whoever reaches it can read and write this machine's files
    #[arg(long, default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The port to listen on
    #[arg(long, default_value_t = 50051)]
    port: u16,
    /// The name by which the other processes reach this machine [default: the address of --bind]
    #[arg(long)]
    host: Option<String>,
    /// The tasks to run at once [default: the cores]
    #[arg(long)]
    tasks: Option<NonZeroUsize>,
    /// The memory that the tasks share, such as 8g [default: most of the machine's]
    #[arg(long, value_parser = bytes)]
    memory_limit: Option<u64>,
    /// The folder for shuffled and spilled rows [default: a temporary one]
    #[arg(long)]
    work_dir: Option<String>,
}

fn bytes(text: &str) -> Result<u64, &'static str> {
    let bytes = SessionContext::parse_capacity_limit("memory", &text.to_uppercase());
    bytes.map(|bytes| bytes as u64).map_err(|_| "expected a size, such as 512m or 8g")
}

pub(crate) async fn run(flags: Flags) -> Outcome {
    let (Address(scheduler_host, scheduler_port), defaults) =
        (flags.scheduler, ExecutorProcessConfig::default());
    if flags.bind.is_unspecified() && flags.host.is_none() {
        return Err("--bind is every address, so give this machine's name with --host".into());
    }
    let bind_host = if flags.bind.is_ipv6() { format!("[{}]", flags.bind) } else { flags.bind.to_string() };
    let spill_dir = flags.work_dir.clone();
    let runtime = move |config: &SessionConfig| {
        let runtime = RuntimeEnvBuilder::from_runtime_env(&*runtime_env_with_s3_support(config)?);
        spill_dir.iter().fold(runtime, RuntimeEnvBuilder::with_temp_file_path).build_arc()
    };
    eprintln!("Starting an executor on {bind_host}:{}, for {scheduler_host}:{scheduler_port}", flags.port);
    let config = ExecutorProcessConfig {
        external_host: flags.host.or(Some(bind_host.clone())),
        bind_host,
        port: flags.port,
        task_scheduling_policy: POLICY,
        scheduler_host,
        scheduler_port,
        // Any timeout makes it wait for a scheduler that starts later.
        scheduler_connect_timeout_seconds: 60,
        vcores: flags.tasks.map_or(defaults.vcores, usize::from),
        memory_pool_size: flags.memory_limit,
        work_dir: flags.work_dir,
        override_config_producer: Some(Arc::new(session_config)),
        override_runtime_producer: Some(Arc::new(runtime)),
        override_logical_codec: Some(Arc::new(LogicalCodec::default())),
        override_physical_codec: Some(Arc::new(PhysicalCodec::default())),
        ..defaults
    };
    Ok(start_executor_process(Arc::new(config)).await?)
}
