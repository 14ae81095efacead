//! The threads and the memory with which queries run.

use std::sync::{Arc, Mutex, PoisonError};

use datafusion::common::config_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::SessionContext;
use tokio::runtime::{Builder, Handle};

/// The stack size of a main thread, on which the shell plans its statements.
const STACK_BYTES: usize = 8 << 20;

/// This process's runtime. A fork leaves the threads of its parent's behind, so it starts another.
pub(crate) fn runtime() -> Result<Handle> {
    static STARTED: Mutex<Option<(u32, Handle)>> = Mutex::new(None);
    let mut started = STARTED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, handle)) = started.as_ref().filter(|(process, _)| *process == std::process::id()) {
        return Ok(handle.clone());
    }
    let mut builder = Builder::new_multi_thread();
    let runtime = builder.enable_all().thread_name("random-join").thread_stack_size(STACK_BYTES).build()?;
    let handle = Box::leak(Box::new(runtime)).handle();
    Ok(started.insert((std::process::id(), handle.clone())).1.clone())
}

/// Memory and disk for one session, within a `memory_limit` in bytes or as a size such as "2G".
pub(crate) fn environment(memory_limit: Option<&str>) -> Result<Arc<RuntimeEnv>> {
    // The files of a folder may change between two queries.
    let environment = RuntimeEnvBuilder::new().with_object_list_cache_limit(0);
    let Some(text) = memory_limit else {
        return environment.with_memory_pool(random_join_host::machine_pool()).build_arc();
    };
    let bytes = text
        .parse()
        .or_else(|_| SessionContext::parse_capacity_limit("", text.to_uppercase().trim_end_matches('B')));
    let complaint = "memory_limit must be a number of bytes or a size such as '2G'";
    let bytes = bytes.map_err(|_| config_datafusion_err!("{complaint}, not '{text}'"))?;
    environment.with_memory_limit(bytes, 1.0).build_arc()
}
