//! Checks that an executor reads the files that the scheduler planned with. Each machine may have a copy of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::ObjectMeta;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::exec::RandomJoinScanExec;
use crate::run::{changed_file, present_version, verify_file};
use crate::support::files::version_of;
use crate::support::wrapper::{Wrapper, wrapped};

type Plan = Arc<dyn ExecutionPlan>;

/// The version of each of some files, by its URL.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct FileVersions(BTreeMap<String, String>);

fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

fn is_local(store: &ObjectStoreUrl) -> bool {
    store.as_str().starts_with("file:")
}

fn url_of(store: &ObjectStoreUrl, file: &ObjectMeta) -> String {
    format!("{}{}", store.as_str(), file.location)
}

/// The files that this very `node` reads, each with its store.
fn files_of(node: &Plan) -> Vec<(ObjectStoreUrl, ObjectMeta)> {
    let (store, files): (_, Vec<_>) = match (file_scan(node), node.downcast_ref()) {
        (Some(scan), _) => {
            (&scan.object_store_url, scan.file_groups.iter().flat_map(FileGroup::iter).collect())
        }
        (_, Some(RandomJoinScanExec { files, .. })) => {
            (&files.table.object_store_url, files.parts.iter().map(|part| &part.file).collect())
        }
        _ => return Vec::new(),
    };
    files.into_iter().map(|file| (store.clone(), file.object_meta.clone())).collect()
}

/// The files that `plan` reads, but for those below a node that `is_apart`.
fn files_in(plan: &Plan, is_apart: fn(&Plan) -> bool) -> Result<Vec<(ObjectStoreUrl, ObjectMeta)>> {
    let mut files = Vec::new();
    plan.apply(|node| {
        files.extend(files_of(node));
        Ok(if is_apart(node) { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
    })?;
    Ok(files)
}

impl FileVersions {
    /// The versions that this machine has of the files that `plan` reads, but for those below a node that `is_apart`.
    pub(super) async fn of(plan: &Plan, is_apart: fn(&Plan) -> bool, context: &TaskContext) -> Result<Self> {
        let mut versions = BTreeMap::new();
        for (store, file) in files_in(plan, is_apart)? {
            let version = if is_local(&store) {
                present_version(&*context.runtime_env().object_store(&store)?, &file.location, true).await?.1
            } else {
                version_of(&file)
            };
            versions.insert(url_of(&store, &file), version);
        }
        Ok(Self(versions))
    }

    /// Fails unless these are the `planned` files.
    pub(super) fn must_be(&self, planned: &Self) -> Result<()> {
        for file in self.0.keys().chain(planned.0.keys()) {
            let fate = match (planned.0.get(file), self.0.get(file)) {
                (None, _) => "was added",
                (_, None) => "was removed",
                (planned, present) if planned != present => "changed",
                _ => continue,
            };
            return Err(changed_file(file, fate, file.starts_with("file:")));
        }
        Ok(())
    }

    /// `plan`, whose scans by DataFusion first check their local files against these versions. A scan of large files
    /// does so by itself.
    pub(super) fn checked_by(&self, plan: Plan, is_apart: fn(&Plan) -> bool) -> Result<Plan> {
        let checked = plan.transform_down(|node| {
            if !file_scan(&node).is_some_and(|scan| is_local(&scan.object_store_url)) {
                let next =
                    if is_apart(&node) { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue };
                return Ok(Transformed::new(node, false, next));
            }
            let urls = files_of(&node).into_iter().map(|(store, file)| url_of(&store, &file));
            let versions =
                Self(urls.filter_map(|url| Some((url.clone(), self.0.get(&url)?.clone()))).collect());
            Ok(Transformed::new(wrapped(node, versions), true, TreeNodeRecursion::Jump))
        });
        Ok(checked?.data)
    }
}

/// A task's scan has only some of the files, and only those are checked.
impl Wrapper for FileVersions {
    const NAME: &'static str = "CheckCopiesExec";

    fn renewed(&self) -> Self {
        self.clone()
    }

    fn execute(
        &self,
        child: &Plan,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let planned = |(store, file)| Some((self.0.get(&url_of(&store, &file))?.clone(), store, file));
        let files: Vec<(String, ObjectStoreUrl, ObjectMeta)> =
            files_in(child, |_| false)?.into_iter().filter_map(planned).collect();
        let (child, schema) = (Arc::clone(child), child.schema());
        let rows = async move {
            for (version, url, file) in files {
                verify_file(
                    &*context.runtime_env().object_store(&url)?,
                    &url,
                    &file.location,
                    &version,
                    true,
                )
                .await?;
            }
            child.execute(partition, context)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(rows).try_flatten())))
    }
}
