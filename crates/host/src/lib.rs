//! What the shell and the Python package have in common. It is internal, and may change in any release.

#![allow(clippy::missing_errors_doc, clippy::must_use_candidate, reason = "internal")]

mod allocator;
mod files;
mod interruptible;
mod pool;
mod status;
mod tables;

use std::io::{IsTerminal, Write};
use std::sync::Arc;

use datafusion::catalog::{DynamicFileCatalog, MemoryCatalogProviderList};
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_random_join::host::guard_every_query;

pub use allocator::{Allocator, stay_near};
pub use datafusion_random_join::host::{Announcer, plan_sql, set_parameters, with_our_spelling};
use files::Choices;
use interruptible::InterruptibleJoins;
pub use pool::{machine_memory, machine_pool};
pub use status::{Amount, Status};
pub use tables::open_path;
use tables::{ExternalTables, Paths};

/// A session with DataFusion's features, files as tables, the extension and its rewrite.
pub fn open(state: SessionStateBuilder) -> Result<SessionContext> {
    let paths = Arc::new(Paths::default());
    let catalogs =
        DynamicFileCatalog::new(Arc::new(MemoryCatalogProviderList::new()), Arc::clone(&paths) as _);
    let mut state = state
        .with_default_features()
        .with_physical_optimizer_rule(Arc::new(InterruptibleJoins))
        .with_catalog_list(Arc::new(catalogs));
    for format in ExternalTables::FORMATS {
        state = state.with_table_factory(format.into(), Arc::new(ExternalTables));
    }
    let session = SessionContext::new_with_state(state.build());
    paths.serve(&session);
    session.register_table_options_extension(Choices::default());
    datafusion_random_join::register(&session)?;
    let state = session.state_ref();
    let mut state = state.write();
    if state.config().get_extension::<Announcer>().is_none() {
        state.config_mut().set_extension(Arc::new(announcer_on_stderr()));
    }
    let options = state.config_mut().options_mut();
    options.set("random_join.rewrite", "true")?;
    guard_every_query(options)?;
    Ok(session)
}

/// Raises the process's limit of open files as far as it may. Under a memory limit, each batch that a repartition
/// spills is an open file.
pub fn allow_many_spill_files() {
    // Without this, only a query with very uneven partitions could fail.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
}

/// Writes each announcement of a full pass as a line on standard error.
pub fn announcer_on_stderr() -> Announcer {
    Announcer(Box::new(|message| {
        // On a terminal, a line of progress may stand there.
        let clear_line = if std::io::stderr().is_terminal() { "\r\x1b[K" } else { "" };
        // Nobody can be told that standard error is closed.
        let _ = writeln!(std::io::stderr(), "{clear_line}{message}");
    }))
}
