//! The `sql` subcommand.

use std::sync::Arc;

use ballista::prelude::SessionContextExt;
use ballista_core::config::BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_cli::exec;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use crate::config::{Address, Outcome, session_config};
use crate::planner::TaskForEachShard;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The scheduler's host and port
    #[arg(long, default_value = "127.0.0.1:50050")]
    scheduler: Address,
    /// Run these statements and exit. With neither this nor --file, statements are typed
    #[arg(short, long, num_args = 1..)]
    command: Vec<String>,
    /// Run the statements in these files and exit
    #[arg(short, long, num_args = 1..)]
    file: Vec<String>,
    /// How to print rows
    #[arg(long, value_enum, default_value_t = PrintFormat::Automatic)]
    format: PrintFormat,
    /// The most rows of a table to print, or inf
    #[arg(long, default_value = "40")]
    maxrows: MaxRows,
    /// Print rows and nothing else
    #[arg(short, long)]
    quiet: bool,
}

pub(crate) async fn run(flags: Flags) -> Outcome {
    let Address(host, port) = flags.scheduler;
    let config = session_config().set_usize(BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, 1);
    let state = SessionStateBuilder::new().with_config(config).with_default_features().build();
    let state = SessionContext::remote_with_state(&format!("df://{host}:{port}"), state).await?.state();
    let planner = Arc::new(TaskForEachShard(Arc::clone(state.query_planner())));
    let state = SessionStateBuilder::new_from_existing(state).with_query_planner(planner).build();
    let session = SessionContext::new_with_state(state).enable_url_table();
    datafusion_random_join::register(&session)?;
    session.state_ref().write().config_mut().options_mut().set("random_join.rewrite", "true")?;

    let mut print = PrintOptions {
        format: flags.format,
        quiet: flags.quiet,
        // datafusion-cli would drop later batches of any other format too, and not say so.
        maxrows: match flags.format {
            PrintFormat::Automatic | PrintFormat::Table => flags.maxrows,
            _ => MaxRows::Unlimited,
        },
        color: false,
        instrumented_registry: Arc::new(InstrumentedObjectStoreRegistry::new()),
    };
    if flags.command.is_empty() && flags.file.is_empty() {
        return Ok(exec::exec_from_repl(&session, &mut print).await?);
    }
    for file in &flags.file {
        // datafusion-cli panics on a file that it cannot open.
        std::fs::File::open(file).map_err(|error| format!("cannot read {file}: {error}"))?;
    }
    exec::exec_from_files(&session, flags.file, &print).await?;
    Ok(exec::exec_from_commands(&session, flags.command, &print).await?)
}
