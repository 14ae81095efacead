//! An object store that counts its requests, and can replace a file between two of them.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use datafusion::prelude::SessionContext;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use crate::support::rows;

#[derive(Debug, Default)]
pub(super) struct WatchedStore {
    inner: InMemory,
    /// The length of each range that was read.
    pub reads: Mutex<Vec<u64>>,
    /// The requests for no more than a file's size and version.
    pub heads: AtomicUsize,
    /// After so many reads, the file that is being read gets this content.
    pub replacement: Mutex<Option<(usize, Vec<u8>)>>,
}

impl WatchedStore {
    /// A store with one file, which is the table `sales`.
    pub(super) async fn with_sales(ctx: &SessionContext, format: &str, content: Vec<u8>) -> Arc<Self> {
        let store = Arc::new(Self::default());
        store.inner.put(&Path::from(format!("sales.{format}")), content.into()).await.unwrap();
        ctx.register_object_store(
            ObjectStoreUrl::parse("watched://bucket").unwrap().as_ref(),
            Arc::clone(&store) as _,
        );
        let location = format!("watched://bucket/sales.{format}");
        rows(ctx, &format!("CREATE EXTERNAL TABLE sales STORED AS {format} LOCATION '{location}'")).await;
        store
    }

    /// The reads since the last call.
    pub(super) fn take_reads(&self) -> Vec<u64> {
        std::mem::take(&mut self.reads.lock().unwrap())
    }
}

/// As Azure does, this store quotes an entity tag in an answer and not in a listing.
fn with_quoted_tag(mut answer: GetResult) -> GetResult {
    answer.meta.e_tag = answer.meta.e_tag.map(|tag| format!("\"{}\"", tag.trim_matches('"')));
    answer
}

impl fmt::Display for WatchedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("watched")
    }
}

#[async_trait]
impl ObjectStore for WatchedStore {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        if options.head {
            self.heads.fetch_add(1, Ordering::Relaxed);
            return self.inner.get_opts(path, options).await.map(with_quoted_tag);
        }
        let reads = self.reads.lock().unwrap().len();
        let replacement = self.replacement.lock().unwrap().take_if(|(after, _)| reads >= *after);
        if let Some((_, content)) = replacement {
            self.inner.put(path, content.into()).await?;
        }
        let found = self.inner.get_opts(path, options).await?;
        self.reads.lock().unwrap().push(found.range.end - found.range.start);
        Ok(with_quoted_tag(found))
    }

    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.inner.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let unquoted =
            |file: ObjectMeta| ObjectMeta { e_tag: file.e_tag.map(|tag| tag.replace('"', "")), ..file };
        self.inner.list(prefix).map_ok(unquoted).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
