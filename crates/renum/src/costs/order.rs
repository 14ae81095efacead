//! Constants that can decide a seeded order or a seeded count. Changing one needs a new order version.
//!
//! The constants of the permutation and of the timetable fix seeded orders too. They are no costs, and are with their
//! code.

// The first layout of a component.
// Flat on 500 triangles and on 100,000 4-cycles.

/// With at most this many slots for each input row, a component needs no further spanning tree or layout. Trying all
/// its slots costs about one read of the inputs, and so would the indexes that further trees need.
pub(crate) const FEW_SLOTS_PER_INPUT_ROW: f64 = 2.0;
/// The evenly spaced root tuples from which the slots of the first spanning tree are estimated.
pub(crate) const PILOT_ROOT_TUPLES: usize = 256;
/// Roots whose estimated slots are within this factor count as equally tight.
pub(crate) const SIMILAR_ROOT_RATIO: f64 = 4.0;
/// The most spanning trees for one core, before variants for heavy weights.
pub(crate) const MAX_SPANNING_TREES: usize = 8;
/// A spanning tree gets a variant if a member outside it has a weight of more than this many times its mean.
pub(crate) const HEAVY_WEIGHT_RATIO: f64 = 8.0;

// Laying a sparse component out anew.
// On 100,000 5-cliques, four times the slots for a sparse row take 6 times as long. The others are flat, there or on linked
// triangles.

/// The slots that are probed to see how full a component is.
pub(crate) const DENSITY_PILOT_SLOTS: usize = 2048;
/// With more slots for each row than this, a component is sparse.
pub(crate) const SPARSE_SLOTS_PER_ROW: usize = 128;
/// The cost of one more layout, for each row of each member.
pub(crate) const RELAYOUT_ROW_NS: f64 = 15.0;
/// Layouts are compared by the cost of a sample of this size, which a count to within 1% takes.
pub(crate) const TYPICAL_SAMPLE_ROWS: f64 = 40_000.0;
/// The evenly spaced slots at which a further spanning tree is tried.
pub(crate) const SPANNING_TREE_PILOT_SLOTS: u32 = 256;
/// The share of all slots that a further spanning tree must save to be kept.
pub(crate) const MIN_SPANNING_TREE_GAIN: f64 = 0.05;
/// A round of semi-joins is followed by another if it drops more than one in so many of a member's tuples.
pub(crate) const SEMI_JOIN_TUPLES_PER_DROP: u64 = 8;
/// The most rounds of semi-joins.
pub(crate) const MAX_SEMI_JOIN_ROUNDS: usize = 16;

// Bags, from order version 2 on. Their work is counted in tuples, each of which takes about 15 ns.
// On labelled patterns in a protein network, half or five times the work for a sparse row changes the worst times by less than half.

/// With more slots for each row than this, a join may get bags.
pub(crate) const BAGGED_SLOTS_PER_ROW: f64 = 16.0;
/// The cost of bags for each row of each atom. A join gets none if a typical sample costs less.
pub(crate) const BAGGING_ROW_NS: f64 = 300.0;
/// So few slots are quicker to read than to tighten.
pub(crate) const FEW_SLOTS: u128 = 1 << 14;
/// The most rows of all atoms of a join that gets bags.
pub(crate) const MOST_BAGGED_ROWS: u64 = 1 << 23;
/// With more rows than this, only a join with a large core gets them. A split by degree serves the others better.
pub(crate) const FEW_BAGGED_ROWS: u64 = 1 << 19;
/// The most members of a core that is not large.
pub(crate) const MOST_REFINED_MEMBERS: usize = 10;
/// The rows of the pilot sample that shows which constraints reject the most.
pub(crate) const BAG_PILOT_ROWS: usize = 256;
/// A constraint that rejects a smaller share of those is not taken in.
pub(crate) const LEAST_REJECTED_SHARE: f64 = 0.02;
/// The most tuples of a bag at first. That is raised fourfold whenever no constraint fits.
pub(crate) const FIRST_BAG_TUPLES: usize = 1 << 11;
/// The most tuples of a bag in the end.
pub(crate) const MOST_BAG_TUPLES: usize = 1 << 19;
/// How many times larger each bag on a path is expected to be than the one before, once a variable is carried along.
pub(crate) const BAG_GROWTH: f64 = 1.5;
/// The work that it is worth to save one empty slot for each row, as a sample of a few thousand rows has it.
pub(crate) const BAG_WORK_PER_SLOT_OF_ROW: f64 = 2e5;
/// The work of reading one slot. No more is spent than reading all would take.
pub(crate) const BAG_WORK_PER_SLOT: f64 = 20.0;
/// The most work for the bags of one join.
pub(crate) const MOST_BAG_WORK: f64 = 2e7;

// Materialising a nearly empty component.
// Flat on linked triangles that have no row.

/// The most rows of a component that is materialised.
pub(crate) const MAX_MATERIALISED_ROWS: u128 = 1 << 16;
/// The fewest slots for each row of a materialised component. With fewer, probing finds its rows quickly enough.
pub(crate) const MATERIALISED_SLOTS_PER_ROW: u128 = 1 << 20;
/// The fewest slots of the other components. With fewer, a sweep of the whole join is quick enough.
pub(crate) const MIN_SLOTS_BESIDE_MATERIALISED: f64 = (1 << 20) as f64;

// The estimated cost of a walk over a join. It chooses layouts, ends counts and starts weighted passes. The choice
// between probing and sweeping reads the same estimate.
// Flat on 3 million 4-cliques.

/// The random descents into each partition from which the cost of a walk is estimated.
pub(crate) const WALK_PILOT_DESCENTS: usize = 256;
/// The cost of binding one tuple in a walk.
pub(crate) const TUPLE_VISIT_NS: usize = 15;
/// The cost of starting an intersection. Each code of the smaller set adds a nanosecond.
pub(crate) const INTERSECTION_SETUP_NS: usize = 10;
/// The codes of the larger set that an intersection passes in a nanosecond.
pub(crate) const INTERSECTION_CODES_PER_NS: usize = 16;
/// The most codes of the larger set that an intersection is charged for, for each code of the smaller.
pub(crate) const INTERSECTION_MAX_CODES_PER_LOOKUP: usize = 128;
/// The most dead ends after one step that the estimate assumes a walk to remember.
pub(crate) const MAX_ASSUMED_DEAD_ENDS: usize = 1 << 18;

// The estimated cost of probing, where it chooses a layout or ends a count.
// On 100,000 5-cliques, a quarter of the cost of a check takes 1.7 times as long. The others are flat, there or on a count.

/// The cost of reading a slot, for each step of a spanning tree.
const VERSIONED_PROBE_STEP_NS: f64 = 10.0;
/// The cost of finding out whether a slot is empty.
const VERSIONED_PROBE_CHECK_NS: f64 = 25.0;

/// The cost of reading one slot through so many `steps`. `time::probe_ns` is its twin, which may be tuned.
pub(crate) fn versioned_probe_ns(steps: usize) -> f64 {
    VERSIONED_PROBE_STEP_NS * (steps + 1) as f64 + VERSIONED_PROBE_CHECK_NS
}

/// The positions that a count probes before it first looks at its interval. No later look more than doubles them.
pub(crate) const FIRST_COUNT_PROBES: f64 = 4096.0;

// When an order by weight turns from rejection sampling to passes.
// Flat on 100,000 triangles by weight.

/// The draws after which rejection sampling is first compared with passes, and again whenever they have doubled.
pub(crate) const MIN_WEIGHTED_DRAWS: u128 = 1 << 12;
/// The cost of one weighted draw.
pub(crate) const WEIGHTED_DRAW_NS: f64 = 600.0;
/// The cost of a weighted pass, for each row of the join.
pub(crate) const WEIGHTED_PASS_ROW_NS: f64 = 200.0;
/// The relative error of the count of rows from which the cost of a weighted pass is estimated.
pub(crate) const WEIGHTED_COUNT_ERROR: f64 = 0.3;

// The `tree` method.
// On 100,000 triangles, four times the accesses for a pick take 1.4 times as long, and the others are flat. The advantage
// is not timed on a join that the tree wins.

/// How many times fewer slots the tree must have for `auto` to take it. One access costs about a hundred probes.
pub(crate) const MIN_TREE_ADVANTAGE: u128 = 256;
/// A burst has at most one pick for so many earlier accesses, so few are wasted on slots that the burst itself bans, or
/// past a limit. A burst's size must depend on nothing but the order so far.
pub(crate) const TREE_ACCESSES_PER_BURST_PICK: u128 = 8;
/// The most picks of a burst, by default.
pub(crate) const MAX_TREE_BURST: usize = 1 << 15;
/// The fewest tuples that fixing variables is expected to leave of a relation, when edge covers are chosen.
pub(crate) const MIN_COVER_TUPLES: f64 = 1.25;
