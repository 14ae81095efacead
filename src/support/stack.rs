//! Room on the stack for planning, which recurses through DataFusion once for each nested call.

/// The free stack that planning needs. One level can take several hundred kilobytes in an unoptimised build.
const NEEDED: usize = 1 << 20;
const GROWTH: usize = 8 << 20;

pub(crate) fn with_room<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(NEEDED, GROWTH, work)
}

pub(crate) async fn with_room_to_poll<T>(work: impl Future<Output = T>) -> T {
    let mut work = Box::pin(work);
    std::future::poll_fn(|context| with_room(|| work.as_mut().poll(context))).await
}

/// Gives `work` the stack of a main thread, on which a statement is usually planned.
#[cfg(feature = "cluster")]
pub(crate) fn with_a_main_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(GROWTH, 2 * GROWTH, work)
}
