//! Gives the join of one branch the strata and the weight of a design.
//!
//! | Design | The join draws it if |
//! |---|---|
//! | Weights | The weight is a sum of products, each of whose factors reads one input |
//! | Strata | One input has all keys, which may be a bag that was added for that |
//! | Quotas | A bound on each stratum's quota can be looked up |

use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::nanvl;
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ident, lit, when};
use renum::Quota;

use super::full_pass::with_keys;
use crate::plan::analysis::is_repeatable;
use crate::plan::decompose::Branch;
use crate::plan::join::{
    Factoriser, Lookup, Stratification, WeightTerms, has_room_for, input_of_factor, input_of_strata, is_over,
};
use crate::spec::obstacle::{READ_ONCE, SPREAD_GROUPS, SPREAD_WEIGHT};
use crate::spec::{Design, LogicalJoin, LookupPurpose, Obstacle, Weighting};
use crate::support::grouping::{canonical, null_safe_equalities};
use crate::support::logical::has_join;

/// The column of a table of strata that bounds their quotas.
pub(in crate::plan::build) const QUOTA: &str = "random_join#quota";

/// What a plain sort's rows with a weight of zero count as within strata: 2^-799, which is after all others.
const LAST_WEIGHT: f64 = f64::from_bits((1023 - 799) << 52);

pub(super) struct BranchDesign<'a> {
    pub design: Design,
    pub quota: Quota,
    pub gives_sizes: bool,
    /// A row for each stratum, with its keys first and a column [`QUOTA`].
    pub quotas: Option<&'a LogicalPlan>,
    /// Whether the branch has all rows, and runs where a join can make lookups.
    pub is_alone: bool,
    /// Whether weights may be sums and powers.
    pub expands_weights: bool,
}

impl BranchDesign<'_> {
    /// Changes `branch`, whose last columns are the design's hidden ones. Returns what stands in the way, if anything does.
    pub(super) fn apply(&self, branch: &mut Branch) -> Result<Option<Obstacle>> {
        let columns = branch.columns.clone();
        let hidden = self.design.split(&columns);
        let mut variables = 0;
        if let Some((weighting, weight)) = self.design.weight.zip(hidden.weight) {
            let Some(weights) = self.weights(&branch.join, weight, weighting)? else {
                return Ok(Some(SPREAD_WEIGHT));
            };
            variables = weights.terms.iter().map(Vec::len).sum();
            if !has_room_for(&branch.join, variables) {
                return Ok(Some(SPREAD_WEIGHT));
            }
            branch.design.weights = Some(weights);
        }
        if self.design.groups.is_none() {
            return Ok(None);
        }
        let Branch { join, unlinked, predicates, lookups, last_predicates, design, .. } = branch;
        let keys: Vec<Expr> = hidden.keys.iter().rev().filter(|key| key.any_column_refs()).cloned().collect();
        if !columns.iter().all(|column| is_over(join, column))
            || !has_room_for(join, variables + keys.len())
            || input_of_strata(join, &keys).is_none()
        {
            return Ok(Some(SPREAD_GROUPS));
        }
        let quota_of_row = match hidden.last {
            // A row beyond its quota would take a value from another stratum, so a bound is not enough.
            Some(quota) if self.design.unique > 0 => Some(quota.clone()),
            None if self.quotas.is_none() => None,
            quota => {
                let Some(lookup) = self.lookup_of_quotas(join, hidden.keys, quota)? else {
                    return Ok(Some(READ_ONCE));
                };
                lookups.push(lookup);
                Some(ident(QUOTA))
            }
        };
        predicates.extend(last_predicates.extract_if(.., |predicate| is_over(join, predicate)));
        let (lookups, on_marks) = (std::mem::take(lookups), std::mem::take(last_predicates));
        let (quota, gives_sizes, unique) = (self.quota, self.gives_sizes, hidden.unique.to_vec());
        design.strata =
            Some(Stratification { keys, quota, lookups, on_marks, quota_of_row, unique, gives_sizes });
        // A stratum with no row in range would cost a draw for each of its slots.
        unlinked.take_if(|unlinked| unlinked.rivals.iter().all(|rival| rival.joins.len() > 1));
        Ok(None)
    }

    fn weights(
        &self,
        join: &LogicalJoin,
        weight: &Expr,
        weighting: Weighting,
    ) -> Result<Option<WeightTerms>> {
        let factoriser = Factoriser::new(join, self.expands_weights)?;
        let Some(mut terms) = is_over(join, weight).then(|| factoriser.terms(weight)).flatten() else {
            return Ok(None);
        };
        // A row whose weight is zero has no slack, and so is not drawn.
        let mut stand_in = when(weight.clone().not_eq(lit(0.0)), weight.clone());
        if self.design.groups.is_some() && weighting != Weighting::Strict {
            terms.push(vec![lit(LAST_WEIGHT)]);
            let after_zero = LAST_WEIGHT * f64::EPSILON;
            stand_in =
                stand_in.when(weight.clone().is_null(), lit(after_zero)).when(lit(true), lit(LAST_WEIGHT));
        }
        Ok(Some(WeightTerms { weight: stand_in.end()?, terms, weighting }))
    }

    /// The lookup that gives each row a bound on the `quota`s of its stratum. That comes from the input that has the quota
    /// if it can, since the sizes of strata may take a look at all rows.
    fn lookup_of_quotas(
        &self,
        join: &LogicalJoin,
        keys: &[Expr],
        quota: Option<&Expr>,
    ) -> Result<Option<Lookup>> {
        let schema = Factoriser::new(join, false)?.schema;
        let input = quota.and_then(|quota| input_of_factor(join, quota)).filter(|_| self.is_alone);
        let input = input
            .filter(|&input| is_repeatable(&join.inputs[input].plan) && !has_join(&join.inputs[input].plan));
        let Some((input, quota)) =
            input.zip(quota).and_then(|(input, quota)| Some((input, join.in_terms_of(input, quota)?)))
        else {
            return self.quotas.map_or(Ok(None), |table| lookup_of_strata(table, keys, &schema));
        };
        let in_input =
            |key: &Expr| Some((key.clone(), join.in_terms_of(input, key).filter(Expr::any_column_refs)?));
        let (keys, of_input): (Vec<Expr>, Vec<Expr>) = keys.iter().filter_map(in_input).unzip();
        lookup_of_strata(
            &largest_quotas(join.inputs[input].plan.clone(), &of_input, quota, [])?,
            &keys,
            &schema,
        )
    }
}

/// For each group of `keys` among `rows`: those keys, the largest `quota`, and some further aggregates.
pub(super) fn largest_quotas(
    rows: LogicalPlan,
    keys: &[Expr],
    quota: Expr,
    further: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let (keyed, keys) = with_keys(rows, keys)?;
    let largest = max(nanvl(quota, lit(f64::INFINITY))).alias(QUOTA);
    LogicalPlanBuilder::new(keyed).aggregate(keys, [largest].into_iter().chain(further))?.build()
}

/// The lookup of a row's stratum in a `table` that starts with its `keys`. `None` if a key has a nested type.
pub(super) fn lookup_of_strata(
    table: &LogicalPlan,
    keys: &[Expr],
    schema: &DFSchema,
) -> Result<Option<Lookup>> {
    let mut conditions = Vec::new();
    for (key, field) in keys.iter().zip(table.schema().fields()) {
        let data_type = key.get_type(schema)?;
        conditions.push(null_safe_equalities(
            canonical(key.clone(), &data_type),
            ident(field.name()),
            &data_type,
        ));
    }
    Ok(conditions.into_iter().collect::<Option<Vec<_>>>().map(|conditions| Lookup {
        others: vec![table.clone()],
        conditions: conditions.concat(),
        mark: "random_join#has_stratum".to_owned(),
        purpose: LookupPurpose { is_lookup: true, keeps: None },
    }))
}
