//! The `random-join` shell, for its binary and for the Python package. It is internal, and may change in any release.

#![allow(clippy::missing_errors_doc, clippy::missing_panics_doc, reason = "internal")]

mod flags;
mod help;
mod progress;
mod prompt;
mod session;
mod statements;
mod stores;

use std::ffi::OsString;
use std::sync::Arc;

use clap::Parser;
use datafusion::error::{DataFusionError, Result};
use datafusion_cli::DATAFUSION_CLI_VERSION;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use crate::flags::Flags;
pub use crate::stores::{add_store, find_stores, with_its_stores};

/// Runs the shell with the `arguments` of a process, and returns whether it has succeeded.
#[tokio::main]
pub async fn run_shell(arguments: impl Iterator<Item = OsString>) -> bool {
    env_logger::init();
    // On standard output, where scripts written for datafusion-cli look for it.
    run(Flags::parse_from(arguments)).await.inspect_err(|error| println!("Error: {error}")).is_ok()
}

async fn run(flags: Flags) -> Result<()> {
    if !flags.quiet {
        println!("random-join {} on DataFusion CLI v{DATAFUSION_CLI_VERSION}", env!("CARGO_PKG_VERSION"));
        if flags.is_interactive() {
            println!("Type help to see where to start.");
        }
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
        if prompt::run_entry(&session, command, &mut print).await? == prompt::Next::Quit {
            break;
        }
    }
    if is_interactive {
        prompt::run(&session, &mut print)
            .await
            .map_err(|error| DataFusionError::External(Box::new(error)))?;
    }
    Ok(())
}
