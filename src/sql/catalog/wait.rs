//! Waits for a catalog, which is asynchronous, inside a table function, which is not.
//!
//! A lookup is polled once, and then waited for. On a current-thread runtime, a lookup that really waits runs
//! on a helper thread with its own runtime. A catalog must therefore not wait for other tasks of that
//! current-thread runtime.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use datafusion::error::Result;
use futures::FutureExt;
use tokio::runtime::{Builder, Handle, RuntimeFlavor};

/// Runs a lookup to its end. It may be started twice, so it must have no effects.
pub(super) fn wait_for<T: Send, F: Future<Output = Result<T>>>(lookup: impl Fn() -> F + Sync) -> Result<T> {
    if let Ok(runtime) = Handle::try_current() {
        let mut first = Box::pin(lookup());
        if let Some(found) = first.as_mut().now_or_never() {
            return found;
        }
        if runtime.runtime_flavor() == RuntimeFlavor::MultiThread {
            let mut blocked = false;
            let block = || {
                blocked = true;
                runtime.block_on(first)
            };
            // Inside a `LocalSet` this panics before it blocks, and tokio has no way to ask.
            match catch_unwind(AssertUnwindSafe(|| tokio::task::block_in_place(block))) {
                Ok(found) => return found,
                Err(panic) if blocked => resume_unwind(panic),
                Err(_) => {}
            }
        }
    }
    // This thread's runtime stands still while it waits, so the lookup starts over on another.
    std::thread::scope(|scope| {
        let look_up = || Builder::new_current_thread().enable_all().build()?.block_on(lookup());
        let helper = std::thread::Builder::new().spawn_scoped(scope, look_up)?;
        helper.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
}
