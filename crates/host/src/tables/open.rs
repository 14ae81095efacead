//! Opens what a path names, wherever a table could stand.

use std::fmt;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, UrlTableFactory};
use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;

use super::format::Format;
use super::kind::Kind;
use super::location::{Location, url_of};
use super::memory::Memory;
use super::schema::partitions::{PartitionTypes, partition_columns};
use super::selection::{Selection, choose_files, kinds_of};
use super::table::FileTable;
use crate::files::statement;

/// Looks up the names that are no table of a session.
#[derive(Default)]
pub(crate) struct Paths(OnceLock<Box<dyn Fn() -> Option<SessionState> + Send + Sync>>);

impl fmt::Debug for Paths {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Paths")
    }
}

impl Paths {
    /// Has it open files with the stores and the settings of `context`, which it does not keep alive.
    pub(crate) fn serve(&self, context: &SessionContext) {
        context.state_ref().write().config_mut().set_extension(Arc::new(Memory::default()));
        let state = context.state_weak_ref();
        self.0.get_or_init(|| Box::new(move || Some(state.upgrade()?.read().clone())));
    }
}

#[async_trait]
impl UrlTableFactory for Paths {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let is_a_word = !name.contains(['.', '/', '\\']);
        if is_a_word && !std::path::Path::new(name).is_dir() {
            return Ok(None);
        }
        let state = self.0.get().and_then(|state| state());
        let state = state.ok_or_else(|| internal_datafusion_err!("the session has ended"))?;
        let Some(url) = url_of(name).ok().filter(|url| state.runtime_env().object_store(url).is_ok()) else {
            return Ok(None);
        };
        let location = Location::new(vec![url], &state);
        // Any table that is created is looked up first, and a folder may happen to have its name.
        if is_a_word && !has_data_at_its_top(&location, &state).await {
            return Ok(None);
        }
        let Some(table) = open(location.clone(), PartitionTypes::Text, &state).await? else {
            let is_missing = location.is_local() && !std::path::Path::new(name).is_dir();
            return if is_missing { Ok(None) } else { Err(location.no_files()) };
        };
        Ok(Some(Arc::new(table.named_by_its_path())))
    }
}

async fn has_data_at_its_top(location: &Location, session: &dyn Session) -> bool {
    let Ok(mut files) = location.list(session).await else {
        return true;
    };
    files.retain(|file| location.is_recursive || !file.is_nested());
    kinds_of(&files, location, session)
        .await
        .is_ok_and(|kinds| kinds.iter().any(|kind| kind.rank() <= Kind::Delimited.rank()))
}

/// The table that a program names by a `path`. Unlike a path in SQL, a folder of Parquet files has numbers in its
/// partition columns.
pub async fn open_path(path: &str, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
    let location = Location::new(vec![url_of(path)?], session);
    let table = open(location.clone(), PartitionTypes::Numbers, session).await?;
    Ok(Arc::new(table.ok_or_else(|| location.no_files())?))
}

/// Opens a table of files. Returns `None` if there are none.
async fn open(
    mut location: Location,
    types: PartitionTypes,
    session: &dyn Session,
) -> Result<Option<FileTable>> {
    let all = location.list(session).await?;
    let Some((kind, files)) = choose_files(all, &mut location, session).await? else {
        return Ok(None);
    };
    let is_a_folder = location.urls[0].get_glob().is_none();
    let types = if kind == Kind::Parquet && is_a_folder { types } else { PartitionTypes::Text };
    let partitions = partition_columns(&files, types, &location)?;
    let format = Format::of(&kind, &files[0], &location, &Memory::of(session).text_files, session)?;
    let table = FileTable::inferred(
        location.clone(),
        Selection::Kind(kind.clone()),
        format,
        &files,
        partitions,
        session,
    )
    .await;
    table.map(Some).map_err(|error| match kind {
        Kind::Delimited | Kind::Other(_) if location.is_local() => with_a_way_round(error, &location),
        _ => error,
    })
}

fn with_a_way_round(error: DataFusionError, location: &Location) -> DataFusionError {
    let DataFusionError::Execution(message) = &error else {
        return error;
    };
    let options = [("separator", "comma".to_owned())].into();
    let statement = statement(&location.shown(location.urls[0].prefix()), &options);
    exec_datafusion_err!("{message}. Options go in a statement such as: {statement}")
}
