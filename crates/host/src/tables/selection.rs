//! Picks a table's files from those at its location.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use datafusion::catalog::Session;
use datafusion::error::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::kind::Kind;
use super::location::{Listed, Location};
use super::memory::Memory;

/// Which of the files at a location are a table's. A file that the location names by itself always is.
#[derive(Debug, Clone)]
pub(super) enum Selection {
    Kind(Kind),
    /// The files whose names have this ending.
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

/// The kind of `all` files at a `location` that its table has, and those files. `None` if there are none.
///
/// A folder with no files of its own stands for those in its subfolders.
pub(super) async fn choose_files(
    all: Vec<Listed>,
    location: &mut Location,
    session: &dyn Session,
) -> Result<Option<(Kind, Vec<Listed>)>> {
    location.is_recursive |= all.iter().all(Listed::is_nested);
    let kinds = kinds_of(&all, location, session).await?;
    let is_in_reach = |file: &Listed| location.is_recursive || !file.is_nested();
    let mut totals: BTreeMap<&Kind, (usize, u64)> = BTreeMap::new();
    for (file, kind) in all.iter().zip(&kinds).filter(|(file, _)| is_in_reach(file)) {
        let (files, bytes) = totals.entry(kind).or_default();
        (*files, *bytes) = (*files + 1, *bytes + file.meta.size);
    }
    // JSON beside as many files of another format is likelier to describe them.
    let best = totals.into_iter().min_by_key(|&(kind, (files, bytes))| {
        (kind.rank(), Reverse(files), *kind == Kind::Json, Reverse(bytes))
    });
    let Some((kind, _)) = best else {
        return Ok(None);
    };
    let (mut files, mut left_out) = (Vec::new(), Vec::new());
    for (file, its_kind) in all.into_iter().zip(&kinds) {
        if its_kind == kind && is_in_reach(&file) { &mut files } else { &mut left_out }.push(file);
    }
    left_out.retain(|file| file.meta.size > 0);
    note_left_out(&left_out, location, session);
    Ok(Some((kind.clone(), files)))
}

fn note_left_out(files: &[Listed], location: &Location, session: &dyn Session) {
    let Some(first) = files.first() else {
        return;
    };
    let [folder, example] =
        [location.urls[0].prefix(), &first.meta.location].map(|path| location.shown(path));
    let remedy = if location.is_recursive || !files.iter().any(Listed::is_nested) {
        ""
    } else {
        ". To read its subfolders, SET datafusion.execution.listing_table_ignore_subdirectory = false"
    };
    let count = files.len();
    Memory::of(session)
        .note(format!("Reading {folder}: {count} other file(s) are left out, such as {example}{remedy}"));
}
