//! Tells whether a file is still the one that a query was planned with.

use datafusion::error::{DataFusionError, Result};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectMeta, ObjectStore, ObjectStoreExt};
use twox_hash::XxHash64;

use crate::spec::{Files, Part};

/// So many of a file's last bytes stand for a copy of it. In Parquet they describe its last row groups.
const TAIL_BYTES: u64 = 1 << 16;

/// What the store knows of a file, and its version. Copies of one file have the same version if it `may_be_copy`.
pub(crate) async fn version_of(
    store: &dyn ObjectStore,
    path: &Path,
    may_be_copy: bool,
) -> object_store::Result<(ObjectMeta, String)> {
    let file = store.head(path).await?;
    let mark = if may_be_copy && file.size > 0 {
        let tail = store.get_range(path, file.size.saturating_sub(TAIL_BYTES)..file.size).await?;
        XxHash64::oneshot(0, &tail).to_string()
    } else if may_be_copy {
        String::new()
    } else {
        format!("{} {:?} {:?}", file.last_modified, file.e_tag, file.version)
    };
    let version = format!("{} {mark}", file.size);
    Ok((file, version))
}

/// Fails unless the file of `part` is as it was.
pub(super) async fn verify(files: &Files, part: &Part, store: &dyn ObjectStore) -> Result<()> {
    let fate = match version_of(store, part.file.path(), files.may_be_copies).await {
        Ok((_, version)) if version == part.version => return Ok(()),
        Ok(_) => "changed",
        Err(object_store::Error::NotFound { .. }) => "was removed",
        Err(error) => return Err(error.into()),
    };
    let url = format!("{}{}", files.table.object_store_url.as_str(), part.file.path());
    let complaint = format!(
        "random_join: {url} {fate} while the query was reading it; run the query again when nothing writes to it"
    );
    Err(DataFusionError::External(complaint.into()))
}
