//! The strata and weights by which one join draws, in terms of its columns.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable};
use renum::{MAX_VARIABLES, Quota, Relation};

use super::lookup::Lookup;
use super::terms::Terms;
use crate::plan::analysis::type_to_compare_in;
use crate::spec::{LogicalJoin, Weighting};

/// The default is a uniform draw from all rows.
#[derive(Debug, Clone, Default)]
pub(in crate::plan) struct JoinDesign {
    pub strata: Option<Stratification>,
    pub weights: Option<WeightTerms>,
}

/// Stratified sampling. The join must know which rows count towards a quota, so it makes its lookups itself.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Stratification {
    /// One input that is not attached by a link has them all.
    pub keys: Vec<Expr>,
    pub quota: Quota,
    pub lookups: Vec<Lookup>,
    /// The predicates that read the marks of those lookups.
    pub on_marks: Vec<Expr>,
    /// A float that is the same in all rows of a stratum, and lowers its quota. It may read what the lookups add.
    pub quota_of_row: Option<Expr>,
    /// The values that no two rows of the sample share.
    pub unique: Vec<Expr>,
    /// Whether the join gives the size of each stratum, and no sample.
    pub gives_sizes: bool,
}

/// A weight, with the sum of products by which the join first draws its rows.
#[derive(Debug, Clone)]
pub(in crate::plan) struct WeightTerms {
    /// A float.
    pub weight: Expr,
    pub terms: Terms,
    pub weighting: Weighting,
}

/// An input that is not attached by a link and has all `keys`. With it comes each key in terms of that input, and the
/// type to compare it in.
pub(in crate::plan) fn input_of_strata(
    join: &LogicalJoin,
    keys: &[Expr],
) -> Option<(usize, Vec<(Expr, DataType)>)> {
    let free = (0..join.inputs.len()).filter(|&input| join.links.iter().all(|link| link.child != input));
    free.into_iter().find_map(|input| {
        let in_input = |key: &Expr| {
            let key = join.in_terms_of(input, key)?;
            let data_type = key.get_type(join.inputs[input].plan.schema()).ok()?;
            Some((key, type_to_compare_in(&data_type, Relation::Equal, &data_type)?))
        };
        Some((input, keys.iter().map(in_input).collect::<Option<_>>()?))
    })
}

/// Whether the core allows `join` so many more `variables`.
pub(in crate::plan) fn has_room_for(join: &LogicalJoin, variables: usize) -> bool {
    let compared: usize = join.links.iter().map(|link| 2 * link.comparisons.len()).sum();
    join.keys.len() + compared + variables <= MAX_VARIABLES
}

/// Whether the keys of `join` form a cycle, so that some of its slots may be empty. This is the GYO reduction.
pub(in crate::plan) fn is_cyclic(join: &LogicalJoin) -> bool {
    let mut keys: Vec<BTreeSet<usize>> =
        join.keys.iter().map(|key| key.places.iter().map(|place| place.input).collect()).collect();
    loop {
        keys.retain(|holders| holders.len() > 1);
        let is_ear = |&input: &usize| {
            let shared = || keys.iter().filter(|holders| holders.contains(&input));
            let is_parent =
                |other: &usize| *other != input && shared().all(|holders| holders.contains(other));
            shared().flatten().any(is_parent)
        };
        let Some(ear) = (0..join.inputs.len()).find(is_ear) else {
            return !keys.is_empty();
        };
        for holders in &mut keys {
            holders.remove(&ear);
        }
    }
}
