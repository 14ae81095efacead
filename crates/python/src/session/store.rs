//! The local files as a session's tables see them.
//!
//! What writers keep for themselves in a folder, such as `_temporary`, is no data. And a file or folder that has been
//! removed is an error, where DataFusion's own store would list no files and so give no rows.

use std::fmt;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future, stream};

/// The URL of this store. Its paths are those of `file://`.
pub(super) const STORE_URL: &str = "table://";

#[derive(Debug, Default)]
pub(super) struct TableFiles(LocalFileSystem);

impl TableFiles {
    /// Fails if there is no such `folder`. A filter may ask for a partition that there never was.
    fn require(&self, folder: Option<&Path>) -> Result<()> {
        let Some(folder) = folder.filter(|folder| !folder.filename().is_some_and(|name| name.contains('=')))
        else {
            return Ok(());
        };
        let path = self.0.path_to_filesystem(folder)?;
        path.metadata()
            .map(drop)
            .map_err(|cause| Error::NotFound { path: path.display().to_string(), source: cause.into() })
    }
}

/// Whether no name on the way from `folder` to `path` is hidden. `_kind=a` is a partition, as it is to Spark.
fn is_visible(path: &Path, folder: Option<&Path>) -> bool {
    let is_hidden = |name: &str| name.starts_with('.') || (name.starts_with('_') && !name.contains('='));
    let depth = folder.map_or(0, |folder| folder.parts().count());
    !path.parts().skip(depth).any(|name| is_hidden(name.as_ref()))
}

impl fmt::Display for TableFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for TableFiles {
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        if let Err(error) = self.require(prefix) {
            return stream::iter([Err(error)]).boxed();
        }
        let folder = prefix.cloned();
        self.0
            .list(prefix)
            .try_filter(move |file| future::ready(is_visible(&file.location, folder.as_ref())))
            .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.require(prefix)?;
        let mut listed = self.0.list_with_delimiter(prefix).await?;
        listed.objects.retain(|file| is_visible(&file.location, prefix));
        listed.common_prefixes.retain(|folder| is_visible(folder, prefix));
        Ok(listed)
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.0.get_ranges(location, ranges).await
    }

    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.0.put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}
