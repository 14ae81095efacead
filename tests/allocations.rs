//! What a query reserves from the memory pool, against what it really allocates.
//!
//! This is a binary of its own, with one test, because it counts the whole process's allocations.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::StreamExt;

/// For what does not grow with the data: each thread's lanes, and the batches that the reader holds.
const FIXED_BYTES: usize = 3 << 20;

static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(HELD.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[tokio::test]
async fn the_peak_that_is_reserved_covers_the_peak_that_is_allocated() {
    let ctx = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(2));
    datafusion_random_join::register(&ctx).unwrap();
    // Inputs are views, so that their batches too are allocated while the query runs.
    for setup in [
        "SET random_join.cache_size = 0",
        "CREATE VIEW e AS SELECT value % 3001 AS a, value * value % 1000003 % 3001 AS b FROM range(600000)",
        "CREATE VIEW words AS SELECT 'a longer key ' || (value % 150000) AS k, value FROM range(200000)",
        "CREATE VIEW sparse AS SELECT value * 1000003 AS k FROM range(500000)",
    ] {
        ctx.sql(setup).await.unwrap();
    }
    for (arguments, limit) in [
        ("'e(x, y)', 'e(y, z)', 'e(z, x)'", 6_000_000),
        ("'e(x, y)', 'e(y, z)', 'e(z, w)', 'e(w, x)'", 1000),
        ("'e(x, y)', 'e(y, z)', 'e(z, x)', method => 'tree'", 60_000),
        ("'words(k, a)', 'words(k, b)', seed => 1", 100_000),
        ("sparse, 'SELECT k + 1000003 AS k FROM sparse'", 1000),
        ("e, seed => 1", 1000),
        ("'SELECT x.a, y.b FROM e x LEFT JOIN e y ON y.a = x.b AND y.b BETWEEN x.a AND x.a + 9'", 1000),
    ] {
        let query = format!("SELECT * FROM random_join({arguments}) LIMIT {limit}");
        let plan = ctx.sql(&query).await.unwrap().create_physical_plan().await.unwrap();
        let before = HELD.load(Relaxed);
        PEAK.store(before, Relaxed);
        let batches = execute_stream(std::sync::Arc::clone(&plan), ctx.task_ctx()).unwrap();
        assert_eq!(batches.fold(0, async |rows, batch| rows + batch.unwrap().num_rows()).await, limit);
        while ctx.runtime_env().memory_pool.reserved() > 0 {
            tokio::task::yield_now().await;
        }
        let (allocated, mut reserved) = (PEAK.load(Relaxed) - before, 0);
        plan.apply(|node| {
            let metrics = node.metrics().unwrap_or_default();
            reserved += metrics
                .iter()
                .filter(|m| m.value().name() == "peak_memory")
                .map(|m| m.value().as_usize())
                .sum::<usize>();
            Ok(TreeNodeRecursion::Continue)
        })
        .unwrap();
        assert!(
            allocated <= reserved + FIXED_BYTES && reserved <= 2 * allocated,
            "{allocated} {reserved} {arguments}"
        );
    }
}
