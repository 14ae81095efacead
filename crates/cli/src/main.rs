//! `random-join`: the DataFusion shell, with `random_join` registered.

mod flags;
mod progress;
mod prompt;
mod session;
mod statements;

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use datafusion::error::{DataFusionError, Result};
use datafusion_cli::DATAFUSION_CLI_VERSION;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use crate::flags::Flags;

#[global_allocator]
static ALLOCATOR: random_join_host::Allocator = random_join_host::Allocator;

#[tokio::main]
async fn main() -> ExitCode {
    env_logger::init();
    match run(Flags::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // On standard output, where scripts written for datafusion-cli look for it.
            println!("Error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(flags: Flags) -> Result<()> {
    if !flags.quiet {
        println!("random-join {} on DataFusion CLI v{DATAFUSION_CLI_VERSION}", env!("CARGO_PKG_VERSION"));
    }
    random_join_host::allow_many_spill_files();
    if let Some(folder) = &flags.data_path {
        std::env::set_current_dir(folder)?;
    }
    let stores =
        Arc::new(InstrumentedObjectStoreRegistry::new().with_profile_mode(flags.object_store_profiling));
    let session = session::open(&flags, Arc::clone(&stores)).await?;
    let mut print = PrintOptions {
        format: flags.format,
        quiet: flags.quiet,
        // datafusion-cli would drop later batches of any other format too, and not say so.
        maxrows: flags.shown_rows().map_or(MaxRows::Unlimited, MaxRows::Limited),
        color: flags.color,
        instrumented_registry: stores,
    };
    let is_interactive = flags.is_interactive();
    for file in if is_interactive { flags.startup_files() } else { flags.file } {
        statements::run_file(&session, &file, &print).await?;
    }
    for command in &flags.command {
        statements::run(&session, command, &print).await?;
    }
    if is_interactive {
        prompt::run(&session, &mut print)
            .await
            .map_err(|error| DataFusionError::External(Box::new(error)))?;
    }
    Ok(())
}
