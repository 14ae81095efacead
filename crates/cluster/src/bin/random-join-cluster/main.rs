//! `random-join-cluster`: a Ballista scheduler, executor and SQL client that know `random_join`.

mod client;
mod executor;
mod planner;
mod scheduler;

use std::error::Error;
use std::process::ExitCode;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::object_store::session_config_with_s3_support;
use clap::Parser;
use datafusion::prelude::SessionConfig;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Ballista plans recursively, and gives its own scheduler this much.
const STACK_BYTES: usize = 32 << 20;

/// Executors ask for tasks. When the scheduler pushes them, it loses count of an executor's free
/// slots whenever a stage is rolled back, and the query can then wait for ever.
const POLICY: TaskSchedulingPolicy = TaskSchedulingPolicy::PullStaged;

type Outcome = Result<(), Box<dyn Error>>;

#[derive(Parser)]
#[command(
    version,
    about = "random_join on Apache DataFusion Ballista, which authenticates no one and encrypts nothing"
)]
enum Command {
    /// Plan queries and hand their tasks to executors
    Scheduler(scheduler::Flags),
    /// Run tasks for a scheduler
    Executor(executor::Flags),
    /// Send SQL to a scheduler
    Sql(client::Flags),
}

/// A host and a port.
#[derive(Debug, Clone)]
struct Address(String, u16);

impl std::str::FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.rsplit_once(':').filter(|(host, _)| !host.is_empty() && !host.contains('/'));
        let address = parts.and_then(|(host, port)| Some(Self(host.into(), port.parse().ok()?)));
        address.ok_or_else(|| "expected a host and a port, such as 127.0.0.1:50050".into())
    }
}

fn session_config() -> SessionConfig {
    random_join_cluster::configure(session_config_with_s3_support())
}

fn run(command: Command) -> Outcome {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    match command {
        Command::Scheduler(flags) => runtime.block_on(scheduler::run(flags)),
        Command::Executor(flags) => runtime.block_on(executor::run(flags)),
        Command::Sql(flags) => runtime.block_on(client::run(flags)),
    }
}

fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("warn")).init();
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("Error: {error}");
            ExitCode::FAILURE
        }
    }
}
