//! Tells whether a file is still the one that a query was planned with.

use std::ops::Range;

use bytes::Bytes;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use twox_hash::XxHash64;

use crate::spec::{FilePart, Files};
use crate::support::files::version_of;

/// So many of a file's last bytes stand for a copy of it. In Parquet they describe its last row groups.
const TAIL_BYTES: u64 = 1 << 16;

/// What the store knows of a file, and its version. Copies of one file have the same version if it `may_be_copy`.
pub(crate) async fn present_version(
    store: &dyn ObjectStore,
    path: &Path,
    may_be_copy: bool,
) -> object_store::Result<(ObjectMeta, String)> {
    let file = store.head(path).await?;
    let version = if may_be_copy && file.size > 0 {
        let tail = store.get_range(path, file.size.saturating_sub(TAIL_BYTES)..file.size).await?;
        format!("{} {}", file.size, XxHash64::oneshot(0, &tail))
    } else if may_be_copy {
        String::new()
    } else {
        version_of(&file)
    };
    Ok((file, version))
}

/// Fails unless the file of `part` is as it was.
pub(super) async fn verify(files: &Files, part: &FilePart, store: &dyn ObjectStore) -> Result<()> {
    verify_file(store, &files.table.object_store_url, part.file.path(), &part.version, files.may_be_copies)
        .await
}

/// Fails unless the file at `path`, in the `store` with this `url`, has this `version`.
pub(crate) async fn verify_file(
    store: &dyn ObjectStore,
    url: &ObjectStoreUrl,
    path: &Path,
    version: &str,
    may_be_copy: bool,
) -> Result<()> {
    let fate = match present_version(store, path, may_be_copy).await {
        Ok((_, present)) if present == version => return Ok(()),
        Ok(_) => "changed",
        Err(object_store::Error::NotFound { .. }) => "was removed",
        Err(error) => return Err(error.into()),
    };
    Err(changed_file(&format!("{}{path}", url.as_str()), fate, may_be_copy))
}

/// A `range` of the file of `part`. A store says with each answer which version it is of, so this needs no other request.
pub(super) async fn read_verified(
    files: &Files,
    part: &FilePart,
    store: &dyn ObjectStore,
    range: Range<u64>,
) -> Result<Bytes> {
    let answer = store.get_opts(part.file.path(), GetOptions::new().with_range(Some(range))).await?;
    if version_of(&answer.meta) != part.version {
        let file = format!("{}{}", files.table.object_store_url.as_str(), part.file.path());
        return Err(changed_file(&file, "changed", files.may_be_copies));
    }
    Ok(answer.bytes().await?)
}

/// The error for a `file` that has met this `fate` since the query was planned.
pub(crate) fn changed_file(file: &str, fate: &str, may_be_copy: bool) -> DataFusionError {
    let advice = if may_be_copy {
        ", or an executor's copy differs from the scheduler's; give every machine the same files, and"
    } else {
        ";"
    };
    let complaint = format!(
        "random_join: {file} {fate} while the query was reading it{advice} run the query again when nothing writes to it"
    );
    DataFusionError::External(complaint.into())
}
