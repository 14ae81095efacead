//! Picks a table's files from those at its location.

use datafusion::catalog::Session;
use datafusion::error::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::kind::Kind;
use super::location::{Listed, Location};

/// Which of the files at a location are a table's. A file that the location names by itself always is.
#[derive(Debug, Clone)]
pub(super) enum Selection {
    Kind(Kind),
    /// Those whose names end so.
    Ending(String),
}

/// Runs `work` on several `files` at once, and keeps their order.
pub(super) async fn each_file<'a, I, T, F: Future<Output = Result<T>>>(
    files: &'a [I],
    session: &dyn Session,
    work: impl Fn(&'a I) -> F,
) -> Result<Vec<T>> {
    let pending: Vec<F> = files.iter().map(work).collect();
    stream::iter(pending)
        .buffered(session.config_options().execution.meta_fetch_concurrency.get())
        .try_collect()
        .await
}

pub(super) async fn kinds_of(
    files: &[Listed],
    location: &Location,
    session: &dyn Session,
) -> Result<Vec<Kind>> {
    let store = location.store(session)?;
    each_file(files, session, |file| Kind::of(file, &*store, location.is_local())).await
}

impl Selection {
    pub(super) async fn among(
        &self,
        mut files: Vec<Listed>,
        location: &Location,
        session: &dyn Session,
    ) -> Result<Vec<Listed>> {
        files.retain(|file| location.is_recursive || !file.is_nested());
        match self {
            _ if files.iter().all(|file| file.folders.is_none()) => {}
            Self::Ending(ending) => files.retain(|file| file.name().ends_with(ending)),
            Self::Kind(wanted) => {
                let mut kinds = kinds_of(&files, location, session).await?.into_iter();
                files.retain(|_| kinds.next().as_ref() == Some(wanted));
            }
        }
        Ok(files)
    }
}
