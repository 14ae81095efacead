//! Constants that decide only time. Every value gives the same rows in the same order, so they may be tuned freely.

// Probing or sweeping.
// Flat on 3 million 4-cliques, on all triangles, and on 50 triangles at each vertex.

/// The cost of reading a slot, for each step of a spanning tree.
const PROBE_STEP_NS: f64 = 10.0;
/// The cost of finding out whether a slot is empty, which a window has done already.
pub(crate) const PROBE_CHECK_NS: f64 = 25.0;

/// The cost of reading one slot through so many `steps`.
pub(crate) fn probe_ns(steps: usize) -> f64 {
    PROBE_STEP_NS * (steps + 1) as f64 + PROBE_CHECK_NS
}

/// If a smaller share of the slots hold rows, those of one task are sorted before they are read. That saves a quarter of the
/// time of 100,000 5-cliques.
pub(crate) const SORTED_PROBES_MOST_RATE: f64 = 1.0 / 8.0;
/// Fewer slots are too far apart to gain from that.
pub(crate) const SORTED_PROBES_LEAST_POSITIONS: usize = 1 << 13;
/// The cost of turning a row that a sweep finds into a position.
pub(crate) const SWEEP_ROW_NS: f64 = 5.0;
/// The cost of sorting a position of a window.
pub(crate) const WINDOW_SORT_NS: f64 = 5.0;
/// For a read with no limit, the share of a sweep's cost that it must first have been able to save.
pub(crate) const UNLIMITED_READ_SWEEP_SHARE: f64 = 0.5;
/// The share of a sweep's cost that is spent on probing first, to learn how wide a window must be.
pub(crate) const PROBE_BEFORE_SWEEP_SHARE: f64 = 0.01;
/// The most combinations of rows of a join's smaller cyclic components that a sweep lists. With more, it gives up.
pub(crate) const MAX_SWEPT_COMBINATIONS: u128 = 1 << 24;
/// The most positions of a window that are marked in a bitmap, which must stay in cache to be quick.
pub(crate) const MAX_BITMAP_POSITIONS: u128 = 1 << 25;
/// A stratum is swept only if it has more positions left than this.
pub(crate) const MIN_SWEPT_STRATUM_SLOTS: u128 = 256;
/// A stratum is swept only if fewer than one of its slots in so many has held a row.
pub(crate) const SWEPT_STRATUM_SLOTS_PER_ROW: u128 = 8;

// Searching and sorting.
// Flat on 500 triangles, 100,000 4-cycles and 3 million 4-cliques.

/// When one set of an intersection is this many times the other, a binary search for each code beats reading it.
pub(crate) const BINARY_SEARCH_RATIO: usize = 128;
/// The ratio of the sets of an intersection above which a binary search beats a merge that has no vector instructions.
pub(crate) const SCALAR_BINARY_SEARCH_RATIO: usize = 8;
/// Up to so many tuples, an index's sums count as fitting in cache, and get a denser guide table.
pub(crate) const MAX_CACHED_GUIDE_TUPLES: u32 = 1 << 18;
/// Up to so many codes, an index's offsets count as fitting in cache, and are not prefetched. Prefetching saves a fifth of the
/// time of 500 triangles among 50 million edges.
pub(crate) const MAX_CACHED_OFFSETS: usize = 1 << 17;
/// With more codes for each tuple than this, an index's offsets are quicker to write a range at a time.
pub(crate) const SPARSE_CODES_PER_TUPLE: usize = 16;
/// A bucket with fewer items than this is sorted by comparisons.
pub(crate) const MIN_RADIX_SORT_ITEMS: usize = 64;
/// A bucket that would take more radix passes than this is sorted by comparisons, unless it is as large as a slab.
pub(crate) const MAX_RADIX_PASSES: u32 = 5;

// Finding the rows that stayed in a changed table.
// Flat on 500 seeded triangles after a delete.

/// If no more earlier rows are unmatched than this, each is an anchor in a second round. A search for anchors may also
/// pass at least so many rows in vain.
pub(crate) const MAX_ROWS_ALIGNED_SINGLY: u32 = 1 << 14;
/// The search for anchors ends once it has passed one in so many of the present rows in vain.
pub(crate) const ALIGNMENT_ROWS_PER_MISS: u32 = 8;

// The `tree` method.
// Flat on 100,000 triangles.

/// The fewest accesses of a burst that are worth a thread.
pub(crate) const MIN_ACCESSES_PER_THREAD: usize = 64;
