//! `random-join-cluster`: a Ballista scheduler, executor and SQL client that know `random_join`.

mod client;
mod config;
mod executor;
mod planner;
mod scheduler;

use std::process::ExitCode;

use clap::Parser;

use crate::config::Outcome;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Ballista plans recursively, and gives its own scheduler this much.
const STACK_BYTES: usize = 32 << 20;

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
