//! What the shell and the Python package have in common. It is internal, and may change in any release.

#![allow(clippy::missing_errors_doc, clippy::must_use_candidate, reason = "internal")]

mod allocator;
mod files;
mod interruptible;
mod status;

use std::sync::Arc;

use datafusion::catalog::{DynamicFileCatalog, MemoryCatalogProviderList};
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;

pub use allocator::{Allocator, without_huge_pages};
use files::{Choices, TextFiles};
use interruptible::InterruptibleJoins;
pub use status::{Amount, Status};

/// A session with DataFusion's features, files as tables, the extension and its rewrite.
pub fn open(state: SessionStateBuilder) -> Result<SessionContext> {
    let text = Arc::new(TextFiles::default());
    let catalogs =
        DynamicFileCatalog::new(Arc::new(MemoryCatalogProviderList::new()), Arc::clone(&text) as _);
    let state = state
        .with_default_features()
        .with_physical_optimizer_rule(Arc::new(InterruptibleJoins))
        .with_catalog_list(Arc::new(catalogs))
        .with_table_factory("TEXT".into(), text);
    // DataFusion's own lookup of paths comes after that of text files.
    let session = SessionContext::new_with_state(state.build()).enable_url_table();
    session.register_table_options_extension(Choices::default());
    datafusion_random_join::register(&session)?;
    session.state_ref().write().config_mut().options_mut().set("random_join.rewrite", "true")?;
    Ok(session)
}
