//! The branches of a join, from those of its two sides.
//!
//! | Join | At best | Otherwise |
//! |---|---|---|
//! | Inner | The inputs of both sides, in one join | A lookup, for a key that several inputs make together |
//! | Left | The other side is attached by an optional link | The inner join and the anti join, as two branches |
//! | Full | The left join, and the anti join of the other side | |
//! | Anti | An anti link for each way to match | A lookup for each drawn row |
//! | Semi | A semi link | An inner join with the other side's distinct keys, or a lookup |

use std::slice;

use datafusion::error::Result;
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit};
use renum::LinkKind;

use super::attach::attach;
use super::join_tree::attach_inputs;
use super::oriented::{JoinKind, OrientedJoin};
use super::partial::{PartialBranch, PartialLookup};
use super::sources::Sources;
use crate::plan::analysis::{is_movable, is_repeatable};
use crate::spec::hides_floats;
use crate::spec::obstacle::NO_KEY;
use crate::support::logical::label_of;

const NO_LINK: &str = "the optional side of a join, with a cycle or further conditions";
const SOONER: &str = "a subquery that filters it before a join";

/// The branches of one side of a join. An input can be in a branch only once, so there is a copy of them, with
/// inputs of its own, for each way to match.
pub(super) type Copies = Vec<Vec<PartialBranch>>;

pub(super) struct JoinDecomposer<'a> {
    pub oriented: &'a OrientedJoin<'a>,
    pub sources: &'a mut Sources,
    /// The sides that are joins and are not computed, thanks to a lookup. `None` if no lookup is made for that.
    pub avoided: Option<&'a mut Vec<LogicalPlan>>,
}

impl JoinDecomposer<'_> {
    pub(super) fn join(&mut self, kept: &Copies, other: &Copies) -> Result<Vec<PartialBranch>> {
        let (oriented, sides) = (self.oriented, kept[0].iter());
        match oriented.kind {
            JoinKind::Inner => self.inner(&kept[0], &other[0]),
            JoinKind::Left => self.left(&kept[0], other),
            JoinKind::Semi => sides.map(|side| self.semi(side, other)).collect(),
            JoinKind::Anti => sides.map(|side| self.anti(side, other)).collect(),
            JoinKind::Mark => sides.map(|side| self.marked(side, other)).collect(),
            JoinKind::Unmatched => sides.map(|side| self.unmatched(side, other)).collect(),
            JoinKind::Full => {
                let mut branches = self.left(&kept[0], other)?;
                let mut from_the_right =
                    JoinDecomposer { oriented: &oriented.swapped(), sources: self.sources, avoided: None };
                for side in &other[0] {
                    branches.push(from_the_right.unmatched(side, kept)?);
                }
                Ok(branches)
            }
        }
    }

    fn whole(&mut self, side: &LogicalPlan, reason: &'static str) -> PartialBranch {
        PartialBranch::whole(side, label_of(side), Some(reason), self.sources)
    }

    fn inner(&mut self, kept: &[PartialBranch], other: &[PartialBranch]) -> Result<Vec<PartialBranch>> {
        let oriented = self.oriented;
        for (oriented, drawn, table) in [(oriented, kept, other), (&oriented.swapped(), other, kept)] {
            if let Some(branches) = self.by_lookup(oriented, drawn, table)? {
                return Ok(branches);
            }
        }
        let kept = self.ready_to_join(oriented, kept)?;
        let other = self.ready_to_join(&oriented.swapped(), other)?;
        self.pairs(&kept, &other)
    }

    /// The `drawn` branches of the kept side of `oriented`, each row with its match in a `table`. `None` unless their key
    /// comes from several inputs.
    fn by_lookup(
        &mut self,
        oriented: &OrientedJoin<'_>,
        drawn: &[PartialBranch],
        table: &[PartialBranch],
    ) -> Result<Option<Vec<PartialBranch>>> {
        let is_possible = self.avoided.is_some()
            && matches!(table, [only] if only.is_one_input() && only.is_repeatable(self.sources))
            && oriented.conditions.iter().all(is_movable)
            && oriented.conditions.iter().any(|condition| oriented.as_equality(condition).is_some());
        if !is_possible
            || drawn
                .iter()
                .try_fold(true, |all, branch| self.can_be_joined(oriented, branch).map(|can| all && can))?
        {
            return Ok(None);
        }
        self.avoided.iter_mut().for_each(|avoided| avoided.push(oriented.kept.clone()));
        let (table, mut branches) = (self.whole(oriented.other, NO_KEY), drawn.to_vec());
        for branch in &mut branches {
            let conditions = oriented.bound(&oriented.conditions, &branch.columns, &table.columns)?;
            branch.lookups.push(PartialLookup {
                inputs: table.inputs.clone(),
                conditions,
                gives_columns: true,
            });
            branch.conditions.push(self.sources.presence(table.inputs[0])?);
            branch.columns = oriented.in_order(std::mem::take(&mut branch.columns), table.columns.clone());
        }
        Ok(Some(branches))
    }

    /// The inner join of each branch of one side with each of the other.
    fn pairs(&self, kept: &[PartialBranch], other: &[PartialBranch]) -> Result<Vec<PartialBranch>> {
        let (oriented, mut branches) = (self.oriented, Vec::new());
        for (a, b) in kept.iter().flat_map(|a| other.iter().map(move |b| (a, b))) {
            let mut branch = a.clone().beside(b.clone());
            branch.columns = oriented.in_order(a.columns.clone(), b.columns.clone());
            for condition in oriented.bound(&oriented.conditions, &a.columns, &b.columns)? {
                branch.require(condition, self.sources);
            }
            branches.push(branch);
        }
        Ok(branches)
    }

    /// The `branches` of the kept side of `oriented`, or that side as one input where they would join badly.
    fn ready_to_join(
        &mut self,
        oriented: &OrientedJoin<'_>,
        branches: &[PartialBranch],
    ) -> Result<Vec<PartialBranch>> {
        for branch in branches {
            if !self.can_be_joined(oriented, branch)? {
                return Ok(vec![self.whole(oriented.kept, NO_KEY)]);
            }
        }
        // Each row that a lookup drops would waste all the slots that this join gives it.
        if matches!(branches, [only] if only.all_inputs().len() == 1 && !only.lookups.is_empty()) {
            return Ok(vec![self.whole(oriented.kept, SOONER)]);
        }
        Ok(branches.to_vec())
    }

    /// Whether a `branch` of the kept side of `oriented` has a key for it, or else all that it compares.
    fn can_be_joined(&self, oriented: &OrientedJoin<'_>, branch: &PartialBranch) -> Result<bool> {
        let are_at_hand = |values: Vec<Expr>| -> Result<Vec<bool>> {
            let is_at_hand =
                |value: &Expr| !value.any_column_refs() || branch.side(value, self.sources).is_some();
            Ok(oriented.bound(&values, &branch.columns, &oriented.nulls())?.iter().map(is_at_hand).collect())
        };
        let keys = oriented
            .conditions
            .iter()
            .filter_map(|condition| Some(oriented.as_equality(condition)?[0].clone()));
        Ok(are_at_hand(keys.collect())?.contains(&true)
            || !are_at_hand(oriented.compared_values())?.contains(&false))
    }

    /// `kept` with the `other` side attached to it, and with the columns of both. That side is computed if it
    /// cannot be attached as it is.
    fn attached(
        &mut self,
        kept: &PartialBranch,
        other: &[PartialBranch],
        conditions: &[Expr],
        kind: LinkKind,
    ) -> Result<Option<PartialBranch>> {
        let oriented = self.oriented;
        let attach = |other: &PartialBranch, sources: &mut Sources| {
            attach(kept, other, &oriented.bound(conditions, &kept.columns, &other.columns)?, kind, sources)
        };
        if let [only] = other
            && let Some(branch) = attach(only, self.sources)?
        {
            return Ok(Some(branch));
        }
        if !kind.gives_rows() && self.looks_into(other) {
            return Ok(None);
        }
        // A join with a cycle is likely far larger than its inputs, so its rows are not worth holding.
        let computed = match (self.has_cycle(other)?, kind.gives_rows()) {
            (false, _) => self.whole(oriented.other, NO_LINK),
            (true, false) => self.compared_columns(conditions)?,
            (true, true) => return Ok(None),
        };
        attach(&computed, self.sources)
    }

    fn has_cycle(&mut self, branches: &[PartialBranch]) -> Result<bool> {
        let [only] = branches else {
            return Ok(false);
        };
        Ok(is_repeatable(self.oriented.other)
            && !attach_inputs(&mut only.clone(), Some(only.inputs[0]), self.sources)?)
    }

    /// The other side as one input, with only the distinct values of the columns that `conditions` read.
    fn compared_columns(&mut self, conditions: &[Expr]) -> Result<PartialBranch> {
        let (names, mut columns) = (self.oriented.other_columns(), self.oriented.nulls());
        let is_read = |name: &Expr| {
            conditions.iter().flat_map(Expr::column_refs).any(|column| name.try_as_col() == Some(column))
        };
        let read: Vec<usize> = (0..names.len()).filter(|&place| is_read(&names[place])).collect();
        let fields = self.oriented.other.schema().fields();
        if read.is_empty() || read.iter().any(|&place| hides_floats(fields[place].data_type())) {
            return Ok(self.whole(self.oriented.other, NO_LINK));
        }
        let rows = LogicalPlanBuilder::new(self.oriented.other_rows()?).select(read.clone())?;
        let distinct = self.whole(&rows.distinct()?.build()?, NO_LINK);
        for (place, column) in read.into_iter().zip(&distinct.columns) {
            columns[place] = column.clone();
        }
        Ok(PartialBranch { columns, ..distinct })
    }

    fn left(&mut self, kept: &[PartialBranch], other: &Copies) -> Result<Vec<PartialBranch>> {
        let (oriented, mut branches) = (self.oriented, Vec::new());
        for side in kept {
            if let Some(mut branch) =
                self.attached(side, &other[0], &oriented.conditions, LinkKind::Optional)?
            {
                let others = branch.columns.split_off(side.columns.len());
                branch.columns = oriented.in_order(branch.columns, others);
                branches.push(branch);
            } else if self.can_be_joined(oriented, side)? {
                let matching = self.ready_to_join(&oriented.swapped(), &other[0])?;
                branches.extend(self.pairs(slice::from_ref(side), &matching)?);
                branches.push(self.unmatched(side, other)?);
            } else {
                // One input has all of its values at hand.
                let whole = self.whole(oriented.kept, NO_KEY);
                return self.left(&[whole], other);
            }
        }
        Ok(branches)
    }

    fn unmatched(&mut self, kept: &PartialBranch, other: &Copies) -> Result<PartialBranch> {
        let mut branch = self.anti(kept, other)?;
        branch.columns = self.oriented.in_order(branch.columns, self.oriented.nulls());
        Ok(branch)
    }

    fn anti(&mut self, kept: &PartialBranch, other: &Copies) -> Result<PartialBranch> {
        let mut branch = kept.clone();
        for (disjunct, other) in self.oriented.disjuncts().iter().zip(other) {
            if let Some(linked) = self.attached(&branch, other, disjunct, LinkKind::Anti)? {
                branch = PartialBranch { columns: branch.columns, ..linked };
            } else {
                let found = self.look_up(&mut branch, other, disjunct)?;
                branch.conditions.push(!found);
            }
        }
        Ok(branch)
    }

    fn semi(&mut self, kept: &PartialBranch, other: &Copies) -> Result<PartialBranch> {
        let columns = kept.columns.clone();
        if let Some(linked) = self.attached(kept, &other[0], &self.oriented.conditions, LinkKind::Semi)? {
            return Ok(PartialBranch { columns, ..linked });
        }
        if !self.looks_into(&other[0])
            && let Some(joined) = self.with_distinct_keys(kept)?
        {
            return Ok(PartialBranch { columns, ..joined });
        }
        let mut branch = self.marked(kept, other)?;
        branch.conditions.extend(branch.columns.pop());
        Ok(branch)
    }

    /// `None` unless all conditions are keys, whose equal values `DISTINCT` is sure to merge.
    fn with_distinct_keys(&mut self, kept: &PartialBranch) -> Result<Option<PartialBranch>> {
        let oriented = self.oriented;
        let Some(pairs) = oriented
            .conditions
            .iter()
            .map(|condition| oriented.as_equality(condition))
            .collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        let (kept_keys, other_keys): (Vec<Expr>, Vec<Expr>) =
            pairs.into_iter().map(|[a, b]| (a.clone(), b.clone())).unzip();
        let kept_keys = oriented.bound(&kept_keys, &kept.columns, &oriented.nulls())?;
        let rows = oriented.other_rows()?;
        let is_plain =
            |key: &Expr| key.get_type(rows.schema()).is_ok_and(|data_type| !hides_floats(&data_type));
        if kept_keys.is_empty()
            || !other_keys.iter().all(is_plain)
            || kept_keys.iter().any(|key| kept.side(key, self.sources).is_none())
        {
            return Ok(None);
        }
        let keys = other_keys.into_iter().enumerate().map(|(place, key)| key.alias(format!("key#{place}")));
        let distinct = LogicalPlanBuilder::new(rows).project(keys)?.distinct()?.build()?;
        let other = PartialBranch::whole(
            &distinct,
            label_of(oriented.other),
            Some("the distinct keys of a semi join"),
            self.sources,
        );
        let equalities: Vec<Expr> =
            kept_keys.into_iter().zip(&other.columns).map(|(a, b)| a.eq(b.clone())).collect();
        let mut branch = kept.clone().beside(other);
        for equality in equalities {
            branch.require(equality, self.sources);
        }
        Ok(Some(branch))
    }

    /// `kept`, with a last column that says whether its row has a match.
    fn marked(&mut self, kept: &PartialBranch, other: &Copies) -> Result<PartialBranch> {
        let mut branch = kept.clone();
        let found = self
            .oriented
            .disjuncts()
            .iter()
            .zip(other)
            .map(|(disjunct, other)| self.look_up(&mut branch, other, disjunct))
            .collect::<Result<Vec<_>>>()?;
        branch.columns.push(disjunction(found).unwrap_or(lit(false)));
        Ok(branch)
    }

    /// Whether the `other` side of an `EXCEPT` or an `INTERSECT` has joins that a lookup can follow, input by input.
    fn looks_into(&self, other: &[PartialBranch]) -> bool {
        self.avoided.is_some()
            && self.oriented.matches_nulls
            && other.iter().any(|branch| branch.inputs.len() > 1)
            && other.iter().all(|branch| branch.is_inner_join() && branch.is_repeatable(self.sources))
    }

    /// Has each result of `branch` looked up in the `other` side. Returns whether it has a match.
    fn look_up(
        &mut self,
        branch: &mut PartialBranch,
        other: &[PartialBranch],
        conditions: &[Expr],
    ) -> Result<Expr> {
        let (oriented, mut found) = (self.oriented, Vec::new());
        let sides = if self.looks_into(other) {
            self.avoided.iter_mut().for_each(|avoided| {
                avoided.push(LogicalPlan::Distinct(Distinct::All(oriented.other.clone().into())));
            });
            other.to_vec()
        } else {
            vec![self.whole(oriented.other, NO_LINK)]
        };
        for side in sides {
            let conditions = oriented.bound(conditions, &branch.columns, &side.columns)?;
            found.push(branch.look_up(&side, conditions, self.sources)?);
        }
        Ok(disjunction(found).unwrap_or(lit(false)))
    }
}
