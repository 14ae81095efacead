//! Thresholds that can decide which rows a seed gives. Changing one needs a new order version.
//!
//! A few constants of algorithms decide an order too, such as the number of classes
//! that weights are rounded to, and stay with their algorithms.

// Decomposing a query. What passes one of these is computed, as one input.
// They are limits on the time to plan, and are not timed.

/// The most branches of one query. Each is indexed by itself.
pub(crate) const MOST_BRANCHES: usize = 32;
/// A side of a join may be decomposed several times. Once so many inputs have been met, further joins are computed.
pub(crate) const MOST_DECOMPOSED_INPUTS: usize = 256;
/// The most inputs of one join in order version 1.
pub(crate) const MOST_RELEASED_INPUTS: usize = 64;
/// From order version 2 on, an inner join of so many tables is put in order without DataFusion's optimizer.
pub(crate) const WIDE_JOIN_TABLES: usize = 10;
/// The most terms of a column's expression. Each layer of views may multiply them.
pub(crate) const MOST_EXPRESSION_TERMS: usize = 256;

// Estimates. They are chosen for the coverage of the intervals, which `benches/run speed --only estimates` measures.

/// The most products that an aggregate's value is multiplied out to. With more it is estimated.
pub(crate) const MOST_EXACT_TERMS: usize = 64;
/// The rows of each group in the first round, which finds the groups.
pub(crate) const FIRST_ROUND_ROWS: u64 = 128;
/// The fewest rows that a group's last interval rests on.
pub(crate) const LEAST_GROUP_ROWS: f64 = 1000.0;
/// The most times as many rows as it has had that a group gets in one round.
pub(crate) const ROUND_GROWTH: f64 = 64.0;
/// The rows that a group is given, over those that its interval so far calls for.
pub(crate) const ROUND_MARGIN: f64 = 1.15;
/// The most rows of a round after the first. They are held in memory.
pub(crate) const MOST_ROUND_ROWS: f64 = 2e6;
/// All groups get the same rows in a round, if that draws no more than so many times the rows that they need.
pub(crate) const EVEN_ROUND_WASTE: f64 = 1.1;
/// A value is heavy-tailed if its largest size is so many times its mean size.
pub(crate) const HEAVY_TAIL_REACH: f64 = 100.0;
/// The most control variates. Each takes a degree of freedom from the replicates.
pub(crate) const MOST_CONTROLS: usize = 8;
/// The most rows of a join that is computed, where no sample will do.
pub(crate) const MOST_UNASKED_ROWS: f64 = 1e8;
/// The most rows that one group may need. A quantile keeps its rows, and may have a tenth of that.
pub(crate) const MOST_GROUP_DRAWS: f64 = 1e9;

// Pilot samples, which switch to another plan if few drawn rows pass a predicate.
// Flat on a range beside a key. A filter that one pair of flights in 1,000 passes is twice as quick if a plain join is taken
// to be four times cheaper, which waits for the next order version.

/// A join with no more slots than this gets no pilot sample, whatever its filter.
pub(crate) const PILOT_SKIPPED_SLOTS: u128 = 1 << 16;
/// A predicate passes its pilot sample once this many drawn rows satisfy it.
pub(crate) const PILOT_PASSING_ROWS: usize = 8;
/// The draws that a predicate gets before its inputs are considered for a join by DataFusion.
pub(crate) const PILOT_DRAWS_BEFORE_PREJOIN: u128 = 512;
/// The least draws that a range gets, and all that it gets with a seed. So a range may waste 5 draws in 6.
pub(crate) const PILOT_DRAWS_FOR_RANGE: u128 = 48;
/// The size of sample that is assumed where the limit is unknown, or must not matter because there is a seed.
pub(crate) const PILOT_ASSUMED_LIMIT: usize = 1024;
/// The cost of reading one slot at random, and checking a predicate on its row.
pub(crate) const DRAW_NS: u128 = 64;
/// The cost of one pair of rows in a join of DataFusion's.
pub(crate) const PLAIN_JOIN_ROW_NS: u128 = 16;
/// The most alternatives of one join that each join some of its inputs first.
pub(crate) const MOST_PREJOINS: usize = 4;
/// The most times that some inputs of one join are joined first, one time after the other.
pub(crate) const MOST_PREJOIN_DEPTH: usize = 2;

// Lookups above a sample.
// Not timed.

/// If a lookup keeps none of so many first rows, another plan runs. That favours no kept row over another.
pub(crate) const LOOKUP_ROWS_BEFORE_SWITCH: usize = 1 << 16;

// Shards, each of which has a seed of its own.
// Flat on 500 triangles in 8 shards.

/// How many numbers of shards, down from the one asked for, are tried for a grid. A prime makes a poor grid.
pub(crate) const SHARD_COUNTS_TRIED: usize = 64;
/// A shard with more than this many times the rows that its grid meant it to have is split again.
pub(crate) const OVERFULL_SHARD_FACTOR: f64 = 3.0;
/// A shard with fewer rows is never split again, since small shards are uneven by chance.
pub(crate) const OVERFULL_SHARD_LEAST_ROWS: usize = 4096;
/// An overfull shard is split until each subshard has at most this many times the rows that were planned.
pub(crate) const SUBSHARD_LOAD_FACTOR: f64 = 1.5;

// Dense codes or a dictionary. The core chooses layouts by the ranges of codes.
// Flat on 500 triangles.

/// The most codes for each row of an integer key that has no dictionary. An index takes four bytes for each code.
pub(crate) const DENSE_CODES_PER_ROW: i128 = 4;
/// The further codes that such a key may have, however few its rows.
pub(crate) const DENSE_FREE_CODES: i128 = 1024;

// Counts, whose estimate a seed fixes too.
// It bounds the work of a count to a fraction of a second, and is not timed.

/// A result whose arrival times suggest no more rows than this is read to its end, for an exact count.
pub(crate) const EXACT_COUNT_ROWS: f64 = 1e6;
/// From order version 2 on, it must also have no more than so many times the rows that its error calls for.
pub(crate) const EXACT_COUNT_TIMES: f64 = 25.0;

// Joins that are looked into, or computed.
// They bound the work that is done in full to about a second, and are not timed.

/// A join with at most this many rows is computed where `DISTINCT`, a subquery or a key needs its rows. Looking into it
/// for each drawn row costs more than that if most rows are read.
pub(crate) const SMALL_JOIN_ROWS: u128 = 1 << 25;
/// The most combinations of values in the input that is added for groups over several inputs. With more, they take a
/// full pass.
pub(crate) const MOST_GROUP_COMBINATIONS: usize = 1 << 21;
/// The most products in a weight that is a sum.
pub(crate) const MOST_WEIGHT_TERMS: usize = 16;

// The choice among ranges.
// They bound the time to plan and to choose, and are not timed.

/// The most bands, and the most `<>` conditions, that a join chooses from.
pub(crate) const MOST_RIVAL_RANGES: usize = 4;
/// The draws by which bands are compared.
pub(crate) const PILOT_DRAWS_FOR_BANDS: u128 = 1 << 15;

/// The most bounds that are derived from those of one join.
pub(crate) const MOST_IMPLIED_BOUNDS: usize = 64;
