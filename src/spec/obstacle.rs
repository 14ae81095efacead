//! Why a part of a query is computed in full, and what a user can write instead.

/// A reason, in the words of `EXPLAIN`. Those for which there is advice have a name here.
pub(crate) type Obstacle = &'static str;

pub(crate) const AGGREGATE: Obstacle = "an aggregate";
pub(crate) const WINDOW: Obstacle = "a window function";
pub(crate) const VOLATILE: Obstacle = "a volatile function";
pub(crate) const NO_LAYOUT: Obstacle = "a join that fits no layout";
pub(crate) const NO_KEY: Obstacle = "a key that is optional, or comes from several inputs";
pub(crate) const LOOKED_UP: Obstacle = "a subquery or a join in which drawn rows are looked up";
pub(crate) const SELECTIVE: Obstacle = "a selective predicate";
pub(crate) const EQUI_JOINS_ONLY: Obstacle =
    "the tree method, and order version 1 in shards or on a cluster, take only inner equi-joins apart";
pub(crate) const SPREAD_GROUPS: Obstacle = "groups that are not those of one input";
pub(crate) const SPREAD_WEIGHT: Obstacle =
    "a weight that is no sum of products of factors from single inputs";
pub(crate) const RANDOM_VALUES: Obstacle = "an order or a value that needs a random number for each row";
pub(crate) const READ_ONCE: Obstacle = "quotas or sizes of rows that cannot be read twice";
pub(crate) const SIZES: Obstacle = "the sizes of groups, with a cycle or a condition across tables";
pub(crate) const SPREAD_CHANCE: Obstacle = "a chance with no known upper bound";
pub(crate) const EXACT_AGGREGATES: Obstacle =
    "aggregates that must be exact, and do not follow from the single tables";
pub(crate) const FALLBACK: Obstacle = "a random join that failed";

pub(crate) fn advice_for(obstacle: Obstacle) -> Option<&'static str> {
    Some(match obstacle {
        AGGREGATE => "use random_join_estimate, or aggregate each table before it is joined",
        EXACT_AGGREGATES => "ask for an error above 0",
        WINDOW => "sample in a subquery, and apply the window to that sample",
        VOLATILE => "call that function above the sample",
        NO_KEY => "join on columns of one table, or store one side with CREATE TABLE",
        SELECTIVE => "add an equality or a band between single tables that the condition implies",
        EQUI_JOINS_ONLY => "leave method and order_version out",
        SPREAD_GROUPS => "group by columns with few values, of tables that are not optional",
        SPREAD_WEIGHT => "write the weight with +, * and power of values from single tables",
        SIZES => "ask for a number of rows of each group, and leave its size out",
        SPREAD_CHANCE => "write the chance with +, * and power of values from single tables",
        RANDOM_VALUES => "write ORDER BY random() LIMIT k in a subquery, and the rest around it",
        FALLBACK => "raise the memory limit, or leave out rows with a negative weight or a value that fails",
        _ => return None,
    })
}
