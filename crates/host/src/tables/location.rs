//! Lists the files of a path, a folder or a pattern.

use std::collections::HashSet;
use std::path::Component;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::plan_datafusion_err;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::{DataFusionError, Result};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::{self, ObjectMeta, ObjectStore, ObjectStoreExt};
use futures::TryStreamExt;
use url::Url;

use super::lakehouse;

/// Where a table's files are. All of its URLs are in one store.
#[derive(Debug, Clone)]
pub(super) struct Location {
    pub urls: Vec<ListingTableUrl>,
    /// Whether the location includes the files in folders other than partitions.
    pub is_recursive: bool,
}

/// A file that may be data.
#[derive(Debug, Clone)]
pub(super) struct Listed {
    pub meta: ObjectMeta,
    /// The folders between the location and the file. `None` if the location names this very file.
    pub folders: Option<Vec<String>>,
}

impl Listed {
    pub(super) fn name(&self) -> &str {
        self.meta.location.filename().unwrap_or_default()
    }

    /// Whether the file is in a folder that is no partition.
    pub(super) fn is_nested(&self) -> bool {
        self.folders.iter().flatten().any(|folder| !folder.contains('='))
    }
}

/// The URL for what a user wrote. A name with `*`, `?` or `[` is a pattern, unless there is such a file.
pub(super) fn url_of(written: &str) -> Result<ListingTableUrl> {
    let path = written.strip_prefix("file://").unwrap_or(written);
    let at_home = path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    let path = at_home.clone().unwrap_or_else(|| path.into());
    if !path.exists() {
        return ListingTableUrl::parse(
            at_home.as_ref().map_or(written.into(), |path| path.to_string_lossy()),
        );
    }
    // A URL would take `link/..` for nothing.
    let goes_up = path.components().any(|part| part == Component::ParentDir);
    let whole = match path.parent().zip(path.file_name()) {
        Some((folder, name)) if goes_up => folder.canonicalize()?.join(name),
        None if goes_up => path.canonicalize()?,
        _ => std::path::absolute(&path)?,
    };
    let url = if path.is_dir() { Url::from_directory_path(whole) } else { Url::from_file_path(whole) };
    ListingTableUrl::try_new(url.map_err(|()| plan_datafusion_err!("{written} is not a valid path"))?, None)
}

/// What writers keep for themselves, such as `_temporary` and `.part-0.crc`. To Spark and to this, `_kind=a` is a
/// partition.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || (name.starts_with('_') && !name.contains('='))
}

/// Whether a file is an unfinished or an old copy of another, by the end of its `name`.
fn is_a_draft(name: &str) -> bool {
    [".tmp", ".temp", ".bak", ".part", ".partial", ".inprogress", ".crdownload", "._COPYING_", "~"]
        .iter()
        .any(|end| name.ends_with(end))
}

impl Location {
    pub(super) fn new(urls: Vec<ListingTableUrl>, session: &dyn Session) -> Self {
        Self { urls, is_recursive: !session.config_options().execution.listing_table_ignore_subdirectory }
    }

    pub(super) fn is_local(&self) -> bool {
        self.urls[0].scheme() == "file"
    }

    pub(super) fn store(&self, session: &dyn Session) -> Result<Arc<dyn ObjectStore>> {
        session.runtime_env().object_store(&self.urls[0])
    }

    /// How a message names a `path` of its store. One below the working folder is relative to that.
    pub(super) fn shown(&self, path: &object_store::path::Path) -> String {
        match LocalFileSystem::new().path_to_filesystem(path) {
            Ok(local) if self.is_local() => {
                let here = std::env::current_dir().unwrap_or_default();
                let relative =
                    local.strip_prefix(here).ok().filter(|relative| !relative.as_os_str().is_empty());
                relative.unwrap_or(&local).display().to_string()
            }
            _ => format!("{}{path}", self.urls[0].object_store().as_str()),
        }
    }

    pub(super) fn no_files(&self) -> DataFusionError {
        let path = self.shown(self.urls[0].prefix());
        object_store::Error::NotFound {
            path,
            source: "there are no files there, but for hidden ones or those of another format".into(),
        }
        .into()
    }

    /// Lists the files that are not hidden, in the order of their paths. The files of every subfolder are
    /// among them.
    pub(super) async fn list(&self, session: &dyn Session) -> Result<Vec<Listed>> {
        let (store, mut files) = (self.store(session)?, Vec::new());
        for url in &self.urls {
            files.append(&mut self.list_url(url, &*store).await?);
        }
        files.sort_by(|a, b| a.meta.location.cmp(&b.meta.location));
        let mut seen = HashSet::new();
        files.retain(|file| seen.insert(file.meta.location.clone()));
        Ok(files)
    }

    async fn list_url(&self, url: &ListingTableUrl, store: &dyn ObjectStore) -> Result<Vec<Listed>> {
        if !url.is_collection() {
            match store.head(url.prefix()).await {
                Ok(meta) => return Ok(vec![Listed { meta, folders: None }]),
                // A web server has no folders, and a bucket's may be written without their slash.
                Err(object_store::Error::NotFound { .. }) if !url.scheme().starts_with("http") => {}
                Err(error) => return Err(error.into()),
            }
        }
        let all: Vec<ObjectMeta> = store.list(Some(url.prefix())).try_collect().await?;
        let pattern = url.get_glob().as_ref();
        let names_hidden_files = pattern.is_some_and(|pattern| is_hidden(pattern.as_str()));
        let listed = |meta: &ObjectMeta| {
            let names: Vec<&str> = url.strip_prefix(&meta.location)?.collect();
            let is_visible =
                !names[usize::from(names_hidden_files).min(names.len())..].iter().any(|name| is_hidden(name));
            let matches = url.contains(&meta.location, false) || pattern?.matches(&names.join("/"));
            let (name, folders) = names.split_last()?;
            let is_visible = is_visible
                && (!is_a_draft(name) || pattern.is_some_and(|pattern| is_a_draft(pattern.as_str())));
            let folders = folders.iter().map(|&folder| folder.to_owned()).collect();
            (is_visible && matches).then(|| Listed { meta: meta.clone(), folders: Some(folders) })
        };
        let files: Vec<Listed> = all.iter().filter_map(listed).collect();
        let reads_nested = self.is_recursive || files.iter().all(Listed::is_nested);
        let read = files.iter().filter(|file| reads_nested || !file.is_nested());
        let read: Vec<_> = read.map(|file| &file.meta.location).collect();
        if let Some((table, format)) = lakehouse::table_around(&read, &all, url.prefix(), store).await {
            return Err(format.refusal(&self.shown(&table)));
        }
        Ok(files)
    }
}
