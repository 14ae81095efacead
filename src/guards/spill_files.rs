//! A repartition that spills may hang, and with it a hash join or an aggregate under a memory limit.
//!
//! Two inputs that spill at the same moment open a file each. The reader waits at the end of the first file, which is not
//! finished, while the batch that it was told of is in the second. Meanwhile the writers wait for the reader. If each file
//! ends after one batch, the reader never waits at a file that nobody writes to.

use std::sync::Arc;

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryLimit;

use crate::support::context::with_config;

pub(super) fn one_batch_in_each(options: &mut ConfigOptions) -> Result<()> {
    options.set("datafusion.execution.max_spill_file_size_bytes", "1")
}

/// The context in which an operator of this crate runs its children.
pub(crate) fn for_children(context: Arc<TaskContext>) -> Result<Arc<TaskContext>> {
    let file_bytes = context.session_config().options().execution.max_spill_file_size_bytes.get();
    if file_bytes == 1 || matches!(context.memory_pool().memory_limit(), MemoryLimit::Infinite) {
        return Ok(context);
    }
    let mut config = context.session_config().clone();
    one_batch_in_each(config.options_mut())?;
    Ok(with_config(&context, config))
}
