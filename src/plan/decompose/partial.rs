//! A branch while its query is being decomposed: one join, with what is checked on its results.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use renum::Relation;

use super::conditions::{InputExpr, alternatives};
use super::sources::Sources;
use crate::guards::COPY_NUMBER;
use crate::plan::analysis::{common_type, comparison, is_repeatable, obstacle_in};
use crate::spec::{Input, Link};
use crate::support::logical::substitute;

/// Inputs go by their numbers among the [`Sources`], and expressions are over the columns of those.
#[derive(Clone, Default)]
pub(super) struct PartialBranch {
    /// The inputs that are not attached by a link.
    pub inputs: Vec<usize>,
    /// The equalities between those inputs.
    pub equalities: Vec<[InputExpr; 2]>,
    pub links: Vec<Link>,
    /// What the rows of an input that is attached by a link must satisfy to be matches.
    pub filters: Vec<InputExpr>,
    /// What the results must satisfy.
    pub conditions: Vec<Expr>,
    /// The bounds that links follow only roughly, which the results must satisfy too. None takes a row's last match.
    pub residuals: Vec<Expr>,
    /// The conditions that drop the results which an earlier branch gives too.
    pub overlaps: Vec<Expr>,
    pub lookups: Vec<PartialLookup>,
    pub columns: Vec<Expr>,
    /// An input that must not be attached to another, because it has the keys of the strata.
    pub pinned: Option<usize>,
}

/// Inputs outside the join, with what their rows must satisfy to match a result. The presence of the first says whether
/// any do.
#[derive(Clone)]
pub(super) struct PartialLookup {
    pub inputs: Vec<usize>,
    pub conditions: Vec<Expr>,
    /// Whether the result gets the columns of its match. There is then one input, in which no key may repeat.
    pub gives_columns: bool,
}

impl PartialBranch {
    pub(super) fn of_input(input: Input, names: impl Iterator<Item = String>, sources: &mut Sources) -> Self {
        let (number, columns) = sources.add(input, names);
        Self { inputs: vec![number], columns, ..Self::default() }
    }

    /// `plan` as one input, which is computed. `reason` is why, unless the plan itself shows it.
    pub(super) fn whole(
        plan: &LogicalPlan,
        label: &str,
        reason: Option<&'static str>,
        sources: &mut Sources,
    ) -> Self {
        let fields = plan.schema().fields();
        let input = Input {
            label: label.to_owned(),
            plan: plan.clone(),
            visible: (0..fields.len()).filter(|&column| fields[column].name() != COPY_NUMBER).collect(),
            obstacle: obstacle_in(plan).map(|obstacle| reason.unwrap_or(obstacle)),
        };
        Self::of_input(input, fields.iter().map(|field| format!("{label}.{}", field.name())), sources)
    }

    /// Takes a scan's projection and filters off it, so that a self-join's scans are equal again.
    pub(super) fn of_scan(scan: &TableScan, label: &str, sources: &mut Sources) -> Result<Self> {
        let all =
            LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)?.build()?;
        let mut branch = Self::whole(&all, label, None, sources);
        for filter in &scan.filters {
            branch.require(substitute(filter.clone(), all.schema(), &branch.columns)?, sources);
        }
        Ok(branch.selecting(scan.projection.as_ref()))
    }

    pub(super) fn selecting(mut self, projection: Option<&Vec<usize>>) -> Self {
        if let Some(projection) = projection {
            self.columns = projection.iter().map(|&column| self.columns[column].clone()).collect();
        }
        self
    }

    /// The inputs of its join.
    pub(super) fn all_inputs(&self) -> BTreeSet<usize> {
        self.inputs.iter().copied().chain(self.links.iter().map(|link| link.child)).collect()
    }

    pub(super) fn is_one_input(&self) -> bool {
        self.all_inputs().len() == 1 && self.lookups.is_empty()
    }

    /// Whether each input that it reads gives the same rows each time, so that other branches may read it too.
    pub(super) fn is_repeatable(&self, sources: &Sources) -> bool {
        let mut read = self
            .all_inputs()
            .into_iter()
            .chain(self.lookups.iter().flat_map(|lookup| lookup.inputs.iter().copied()));
        read.all(|input| is_repeatable(&sources.described(input).plan))
    }

    /// Whether it is nothing but inputs and conditions on them.
    pub(super) fn is_inner_join(&self) -> bool {
        self.links.is_empty()
            && self.lookups.is_empty()
            && self.residuals.is_empty()
            && self.overlaps.is_empty()
    }

    /// Its equalities and its other conditions.
    pub(super) fn all_conditions(&self) -> Vec<Expr> {
        let equalities = self.equalities.iter().map(|[a, b]| a.value.clone().eq(b.value.clone()));
        equalities.chain(self.conditions.iter().cloned()).collect()
    }

    /// Has each result looked up in `other`, which [`Self::is_inner_join`]. Returns the column that says whether a row of
    /// that satisfies the `conditions`.
    pub(super) fn look_up(
        &mut self,
        other: &Self,
        conditions: Vec<Expr>,
        sources: &mut Sources,
    ) -> Result<Expr> {
        let conditions = [conditions, other.all_conditions()].concat();
        self.lookups.push(PartialLookup { inputs: other.inputs.clone(), conditions, gives_columns: false });
        sources.presence(other.inputs[0])
    }

    /// `value`, if it could be a key.
    pub(super) fn side(&self, value: &Expr, sources: &Sources) -> Option<InputExpr> {
        InputExpr::of(value, sources).filter(|side| self.inputs.contains(&side.input))
    }

    /// The cross product of this branch and `other`.
    pub(super) fn beside(mut self, other: Self) -> Self {
        let Self {
            inputs,
            equalities,
            links,
            filters,
            conditions,
            residuals,
            overlaps,
            lookups,
            columns,
            pinned: _,
        } = other;
        self.inputs.extend(inputs);
        self.equalities.extend(equalities);
        self.links.extend(links);
        self.filters.extend(filters);
        self.conditions.extend(conditions);
        self.residuals.extend(residuals);
        self.overlaps.extend(overlaps);
        self.lookups.extend(lookups);
        self.columns.extend(columns);
        self
    }

    /// Keeps the rows that satisfy `predicate`. A scan may repeat a predicate of the filter above it.
    pub(super) fn require(&mut self, predicate: Expr, sources: &Sources) {
        for condition in split_conjunction_owned(predicate) {
            if let Some(sides) = self.as_key(&condition, sources) {
                self.equalities.push(sides);
            } else if condition.is_volatile() || !self.conditions.contains(&condition) {
                self.conditions.push(condition);
            }
        }
    }

    fn as_key(&self, condition: &Expr, sources: &Sources) -> Option<[InputExpr; 2]> {
        let (a, Relation::Equal, b) = comparison(condition)? else {
            return None;
        };
        let (a, b) = (self.side(a, sources)?, self.side(b, sources)?);
        common_type(&[&a.data_type(sources)?, &b.data_type(sources)?]).ok()?;
        (a.input != b.input).then_some([a, b])
    }

    /// Whether more than so `many` pairs of its inputs are joined only by an `OR`, and in more than `most` ways together.
    pub(super) fn has_many_alternatives(&self, many: usize, most: usize, sources: &Sources) -> bool {
        let input_of = |value: &Expr| self.side(value, sources).map(|side| side.input);
        let has_no_key = |condition: &&Expr| {
            let inputs = sources.inputs_of(condition);
            !self.equalities.iter().any(|sides| sides.iter().all(|side| inputs.contains(&side.input)))
        };
        let keyless = self.conditions.iter().filter(has_no_key);
        let ways: Vec<usize> =
            keyless.filter_map(|condition| Some(alternatives(condition, input_of)?.len())).collect();
        ways.len() > many && ways.into_iter().fold(1, usize::saturating_mul) > most
    }

    /// Splits this branch into up to `most`, one for each alternative of an `OR` that joins its inputs. A
    /// row counts in the first branch that has it.
    pub(super) fn split(mut self, most: usize, sources: &Sources) -> Vec<Self> {
        let input_of = |value: &Expr| self.side(value, sources).map(|side| side.input);
        let options_of =
            |condition| alternatives(condition, input_of).filter(|options| options.len() <= most);
        let found = self
            .conditions
            .iter()
            .enumerate()
            .find_map(|(place, condition)| Some((place, options_of(condition)?)));
        let Some((place, options)) = found.filter(|_| self.is_repeatable(sources)) else {
            return vec![self];
        };
        self.conditions.remove(place);
        let mut branches = Vec::new();
        for option in &options {
            let mut branch = self.clone();
            branch.require(option.clone(), sources);
            branches.extend(branch.split(most / options.len(), sources));
            self.overlaps.push(option.clone().is_not_true());
        }
        branches
    }
}
