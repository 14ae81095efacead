//! Thresholds that decide only time and memory. Every seeded order stays the same if one of them changes.

// Pilot samples of a join with a limit and no seed.
// Flat on a range beside a key.

/// The least size of sample that is assumed, so that the pilot stays cheaper than the join that it may save.
/// It must not exceed the limit that is assumed for a seed, or it would decide seeded orders.
pub(crate) const PILOT_LEAST_LIMIT: usize = 64;
/// The cost of sorting one input row by a range.
pub(crate) const RANGE_SORT_ROW_NS: u128 = 64;

// Foreign-key sampling, which is only for a join with no seed.
// Flat on a key join of TPC-H, which takes nearly 3 times as long without it.

/// A sample of more than one row in this many of the fact table is no quicker than an index.
pub(crate) const FACT_ROWS_PER_SAMPLED_ROW: usize = 16;

// Semi-join reduction, which is only for a join with no seed.
// Paths from a few vertices with text keys take 3.4 times as long without it.

/// An input with fewer rows is indexed in no time, and is not reduced.
pub(crate) const SEMI_JOIN_LEAST_ROWS: u32 = 1 << 13;
/// An input is reduced only by inputs that it is at least this many times as large as.
pub(crate) const SEMI_JOIN_SIZE_RATIO: u32 = 8;
/// The rows of the large input that a semi-join is tried on first.
pub(crate) const SEMI_JOIN_PILOT_ROWS: u64 = 256;
/// A semi-join is made only if it keeps at most this many rows of its pilot sample.
pub(crate) const SEMI_JOIN_PILOT_MOST_KEPT: usize = SEMI_JOIN_PILOT_ROWS as usize / 4;
/// Stands for [`SEMI_JOIN_SIZE_RATIO`] where the large input's keys need a dictionary.
pub(crate) const COSTLY_SEMI_JOIN_SIZE_RATIO: u32 = 2;
/// Stands for [`SEMI_JOIN_PILOT_MOST_KEPT`] there.
pub(crate) const COSTLY_SEMI_JOIN_PILOT_MOST_KEPT: usize = SEMI_JOIN_PILOT_ROWS as usize * 5 / 8;

// Delta joins, which are only for a join with no seed.
// Flat on 500 triangles after inserts, which take 11 times as long without them.

/// The cost of merging one input row into its indexes and laying it out anew.
pub(crate) const MERGE_ROW_NS: f64 = 2.0;
/// What any sample may spend on draws from delta joins.
pub(crate) const DELTA_FREE_NS: f64 = (1 << 20) as f64;
/// The rows that a pilot sample of delta joins looks for.
pub(crate) const DELTA_PILOT_ROWS: f64 = 16.0;
/// Each delta join takes some time to lay out, however few its rows. This many allow six inputs that have grown.
pub(crate) const MOST_DELTA_JOINS: usize = 64;
/// A table's base, and each level of its new rows, is at least this many times as large as the next level.
pub(crate) const DELTA_LEVEL_RATIO: u64 = 8;
/// A level with fewer rows takes in the next, which costs less than the delta joins for both.
pub(crate) const DELTA_LEVEL_LEAST_ROWS: u32 = 4096;
/// A level's rows are each looked up in the domains. Merging is quicker for more than one new row in this many.
pub(crate) const DELTA_BASE_ROWS_PER_NEW_ROW: u32 = 64;

// Memory, in bytes.
// They are sizes of data structures, and are not timed.

/// About what the indexes of a join take for each input row. `docs/performance.md` measures 13.5 to 33.5 for cycles.
pub(crate) const INDEX_BYTES_PER_ROW: usize = 16;
/// What indexing a shard takes at its peak for each row, apart from its keys.
pub(crate) const SHARD_BYTES_PER_ROW: usize = 16;
/// What each key of such a row takes. A shard's keys are far apart, so they mostly need a dictionary.
pub(crate) const SHARD_BYTES_PER_KEY: usize = 32;
/// What an open shard takes whatever its size, for its rows on their way out.
pub(crate) const OPEN_SHARD_BYTES: usize = 256 << 10;
/// So much of an input is held in memory, where reading it in several passes would read most of it each time.
pub(crate) const READ_ONCE_BYTES: usize = 2 << 30;

// Gathering.
// Flat on key joins of TPC-H. Without drawing ahead a seeded star in files takes 3.3 times as long, without records a whole
// key join 1.3 times, and without prefetching a part of one 1.1 to 1.2 times. Pairs of flights take 1.15 times as long
// without concatenated columns, and seeded ones 1.6 times if fingerprints are never got all at once.

/// Up to this limit, all rows are drawn before any is gathered, so that files are read once for all of them.
pub(crate) const DRAW_AHEAD_ROWS: usize = 1 << 16;
/// Drawing ahead pays for a large index in memory that has this many rows for each one that is drawn.
pub(crate) const DRAW_AHEAD_INDEX_ROWS_PER_PICK: usize = 16;
/// Once the fingerprints of one row in this many are wanted, it is quicker to get all of them.
pub(crate) const ALL_FINGERPRINTS_RATIO: usize = 8;
/// A reader with no limit is expected to take this many times the rows that it has taken so far.
pub(crate) const UNLIMITED_READER_GROWTH: usize = 16;
/// An input with fewer rows stays in the processor's cache, and gains nothing from being packed as records.
pub(crate) const RECORDS_LEAST_ROWS: usize = 1 << 16;
/// The largest column that is copied into one array. In larger ones, cache misses dominate anyway.
pub(crate) const CONCATENATED_COLUMN_BYTES: usize = 16 << 20;
/// A scan with fewer rows stays in the processor's cache, so its values are not prefetched.
pub(crate) const PREFETCH_LEAST_ROWS: u32 = 1 << 16;

// Shards that take turns under a limit that does not reach their join.
// Not timed. Each round indexes all shards again, which costs far more than its first rows do.

/// The fewest rows of the first round.
pub(crate) const FIRST_SHARD_ROUND_ROWS: usize = 1 << 14;
/// Each round draws this many times as many rows as the one before, or as the limit has.
pub(crate) const SHARD_ROUND_GROWTH: usize = 8;
/// The drawn rows for which a lookup first reads an other side that does not fit. Its rounds grow as those of shards do.
pub(crate) const FIRST_LOOKUP_ROUND_ROWS: usize = 1 << 13;
/// The limit that a cluster assumes for a sample in which each row has a chance of its own.
pub(crate) const ASSUMED_ROWS_BY_CHANCE: usize = 1 << 17;

// Offsets.
// A far offset in a union takes 8 times as long without the second run.

/// Fewer rows cost less to gather and drop than it costs to run a plan twice.
pub(crate) const RESUME_LEAST_OFFSET: usize = 1 << 16;

// Late materialisation from files.
// Flat on a star of TPC-H in Parquet files, which takes 3 times as long without it, and with a seed 1.5 times as long
// if no rows are kept. The sizes for other formats are not timed.

/// Smaller files are read as any other input is.
pub(crate) const LARGE_FILES_BYTES: usize = 4 << 20;
/// A sample counts as small if its files have more than this many rows for each of its own.
pub(crate) const LATE_ROWS_PER_SAMPLED_ROW: usize = 8;
/// A second pass over any format but Parquet takes as long as the first, so it must save this much memory.
pub(crate) const SECOND_SCAN_LEAST_BYTES: usize = 64 << 20;
/// The bytes that a value is assumed to take in a file whose statistics do not tell.
pub(crate) const ASSUMED_VALUE_BYTES: usize = 8;
/// How many times smaller such a file is assumed to be if it is compressed.
pub(crate) const ASSUMED_COMPRESSION: usize = 4;
/// The most memory for rows that were read for their fingerprints, and are kept for the second pass.
pub(crate) const KEPT_ROWS_BYTES: usize = 128 << 20;
/// The first round of a reader with no limit, where a few rows cost less than many.
pub(crate) const FETCH_FIRST_ROUND_ROWS: usize = 1024;
/// The first round of a reader with a limit. Far fewer rows would touch nearly every page too.
pub(crate) const FETCH_LIMITED_FIRST_ROUND_ROWS: usize = 1 << 20;
/// Each round is this many times as large as the one before.
pub(crate) const FETCH_ROUND_GROWTH: usize = 64;
/// Late columns that take no more than this are loaded whole if they will be needed again.
pub(crate) const FETCH_WHOLE_BYTES: usize = 64 << 20;
/// Larger late columns are loaded whole once one row in this many has been asked for, if half of them may be.
pub(crate) const FETCH_WHOLE_RATIO: usize = 64;

// Joins that are computed in full.
// Not timed. The first two keep a count from costing a small query anything.

/// A computed join is counted, to see whether it must be announced, once it has run for so many milliseconds.
pub(crate) const UNCOUNTED_MILLISECONDS: u64 = 700;
/// It is counted sooner if it has given so many rows.
pub(crate) const UNCOUNTED_ROWS: u64 = 1 << 24;

/// A join with a condition is listed by a random join if that looks at fewer than one in this many of its pairs.
pub(crate) const PAIRS_PER_LISTED_ROW: u128 = 16;

// Whether a sample with no seed is ready to try again in shards. Not timed: being ready costs one more operator.

/// Tables that take less than one part in so many of the memory pool are sure to fit.
pub(crate) const SURELY_FITTING_SHARE: usize = 64;

// Shards whose fingerprints stay in their files. Not timed: reading so many rows again costs about as much as reading all.

/// The most rows that may share their keys with the drawn ones.
pub(crate) const MOST_TIED_ROWS: usize = 1 << 20;
