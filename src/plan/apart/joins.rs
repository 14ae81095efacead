//! The branches of a join, from those of its two sides.
//!
//! | Join | At best | Otherwise |
//! |---|---|---|
//! | Inner | The inputs of both sides, in one join | |
//! | Left | The other side hangs by an optional link | The inner join and the anti join, as two branches |
//! | Full | The left join, and the anti join of the other side | |
//! | Anti | An anti link for each way to match | A match is looked for, for each drawn row |
//! | Semi | A semi link | An inner join with the other side's distinct keys, or such a match |

use std::slice;

use datafusion::error::Result;
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit};
use renum::LinkKind;

use super::branch::Branch;
use super::hang::hang;
use super::meeting::{Kind, Meeting};
use super::obstacles::is_repeatable;
use super::sources::Sources;
use super::tree::hang_inputs;
use crate::spec::hides_floats;
use crate::support::logical::label_of;

const NO_KEY: &str = "a key that is optional, or comes from several inputs";
const NO_LINK: &str = "the optional side of a join, with a cycle or further conditions";
const SOONER: &str = "a subquery that filters it before a join";

/// The branches of one side of a join. An input can be in a branch only once, so there is a copy of them, with
/// inputs of its own, for each way to match.
pub(super) type Copies = Vec<Vec<Branch>>;

pub(super) struct Joiner<'a> {
    pub meeting: &'a Meeting<'a>,
    pub sources: &'a mut Sources,
}

impl Joiner<'_> {
    pub(super) fn join(&mut self, kept: &Copies, other: &Copies) -> Result<Vec<Branch>> {
        let (meeting, own) = (self.meeting, kept[0].iter());
        match meeting.kind {
            Kind::Inner => self.inner(&kept[0], &other[0]),
            Kind::Left => self.left(&kept[0], other),
            Kind::Semi => own.map(|own| self.semi(own, other)).collect(),
            Kind::Anti => own.map(|own| self.anti(own, other)).collect(),
            Kind::Mark => own.map(|own| self.marked(own)).collect(),
            Kind::Unmatched => own.map(|own| self.unmatched(own, other)).collect(),
            Kind::Full => {
                let mut branches = self.left(&kept[0], other)?;
                let mut from_the_right = Joiner { meeting: &meeting.swapped(), sources: self.sources };
                for own in &other[0] {
                    branches.push(from_the_right.unmatched(own, kept)?);
                }
                Ok(branches)
            }
        }
    }

    fn whole(&mut self, side: &LogicalPlan, reason: &'static str) -> Branch {
        Branch::whole(side, label_of(side), Some(reason), self.sources)
    }

    fn inner(&mut self, kept: &[Branch], other: &[Branch]) -> Result<Vec<Branch>> {
        let meeting = self.meeting;
        let kept = self.ready_to_join(meeting, kept)?;
        let other = self.ready_to_join(&meeting.swapped(), other)?;
        self.pairs(&kept, &other)
    }

    /// The inner join of each branch of one side with each of the other.
    fn pairs(&self, kept: &[Branch], other: &[Branch]) -> Result<Vec<Branch>> {
        let (meeting, mut branches) = (self.meeting, Vec::new());
        for (a, b) in kept.iter().flat_map(|a| other.iter().map(move |b| (a, b))) {
            let mut branch = a.clone().beside(b.clone());
            branch.columns = meeting.in_order(a.columns.clone(), b.columns.clone());
            for condition in meeting.bound(&meeting.conditions, &a.columns, &b.columns)? {
                branch.require(condition, self.sources);
            }
            branches.push(branch);
        }
        Ok(branches)
    }

    /// The `branches` of the kept side of `meeting`, or that side as one input where they would join badly.
    fn ready_to_join(&mut self, meeting: &Meeting<'_>, branches: &[Branch]) -> Result<Vec<Branch>> {
        for branch in branches {
            if !self.can_be_joined(meeting, branch)? {
                return Ok(vec![self.whole(meeting.kept, NO_KEY)]);
            }
        }
        // Each row that a match drops would waste all the slots that this join gives it.
        if matches!(branches, [only] if only.all_inputs().len() == 1 && !only.matches.is_empty()) {
            return Ok(vec![self.whole(meeting.kept, SOONER)]);
        }
        Ok(branches.to_vec())
    }

    /// Whether a `branch` of the kept side of `meeting` has a key for it, or else all that it compares.
    fn can_be_joined(&self, meeting: &Meeting<'_>, branch: &Branch) -> Result<bool> {
        let are_at_hand = |values: Vec<Expr>| -> Result<Vec<bool>> {
            let is_at_hand =
                |value: &Expr| !value.any_column_refs() || branch.side(value, self.sources).is_some();
            Ok(meeting.bound(&values, &branch.columns, &meeting.nulls())?.iter().map(is_at_hand).collect())
        };
        let keys = meeting.conditions.iter().filter_map(|own| Some(meeting.as_equality(own)?[0].clone()));
        Ok(are_at_hand(keys.collect())?.contains(&true)
            || !are_at_hand(meeting.compared_values())?.contains(&false))
    }

    /// `kept` with the `other` side hanging from it, and with the columns of both. That side is computed if it
    /// cannot hang as it is.
    fn hung(
        &mut self,
        kept: &Branch,
        other: &[Branch],
        conditions: &[Expr],
        kind: LinkKind,
    ) -> Result<Option<Branch>> {
        let meeting = self.meeting;
        let hang = |other: &Branch, sources: &mut Sources| {
            hang(kept, other, &meeting.bound(conditions, &kept.columns, &other.columns)?, kind, sources)
        };
        if let [only] = other
            && let Some(branch) = hang(only, self.sources)?
        {
            return Ok(Some(branch));
        }
        // A join with a cycle is likely far larger than its inputs, so its rows are not worth holding.
        let computed = match (self.has_cycle(other)?, kind.gives_rows()) {
            (false, _) => self.whole(meeting.other, NO_LINK),
            (true, false) => self.compared_columns(conditions)?,
            (true, true) => return Ok(None),
        };
        hang(&computed, self.sources)
    }

    fn has_cycle(&mut self, branches: &[Branch]) -> Result<bool> {
        let [only] = branches else {
            return Ok(false);
        };
        Ok(is_repeatable(self.meeting.other)
            && !hang_inputs(&mut only.clone(), Some(only.inputs[0]), self.sources)?)
    }

    /// The other side as one input, with only the distinct values of the columns that `conditions` read.
    fn compared_columns(&mut self, conditions: &[Expr]) -> Result<Branch> {
        let (names, mut columns) = (self.meeting.other_columns(), self.meeting.nulls());
        let is_read = |name: &Expr| {
            conditions.iter().flat_map(Expr::column_refs).any(|own| name.try_as_col() == Some(own))
        };
        let read: Vec<usize> = (0..names.len()).filter(|&place| is_read(&names[place])).collect();
        let fields = self.meeting.other.schema().fields();
        if read.is_empty() || read.iter().any(|&place| hides_floats(fields[place].data_type())) {
            return Ok(self.whole(self.meeting.other, NO_LINK));
        }
        let rows =
            LogicalPlanBuilder::new(Meeting::renamed(self.meeting.other, &names)?).select(read.clone())?;
        let distinct = self.whole(&rows.distinct()?.build()?, NO_LINK);
        for (place, column) in read.into_iter().zip(&distinct.columns) {
            columns[place] = column.clone();
        }
        Ok(Branch { columns, ..distinct })
    }

    fn left(&mut self, kept: &[Branch], other: &Copies) -> Result<Vec<Branch>> {
        let (meeting, mut branches) = (self.meeting, Vec::new());
        for own in kept {
            if let Some(mut branch) = self.hung(own, &other[0], &meeting.conditions, LinkKind::Optional)? {
                let others = branch.columns.split_off(own.columns.len());
                branch.columns = meeting.in_order(branch.columns, others);
                branches.push(branch);
            } else if self.can_be_joined(meeting, own)? {
                let matching = self.ready_to_join(&meeting.swapped(), &other[0])?;
                branches.extend(self.pairs(slice::from_ref(own), &matching)?);
                branches.push(self.unmatched(own, other)?);
            } else {
                // One input has all of its values at hand.
                let whole = self.whole(meeting.kept, NO_KEY);
                return self.left(&[whole], other);
            }
        }
        Ok(branches)
    }

    fn unmatched(&mut self, kept: &Branch, other: &Copies) -> Result<Branch> {
        let mut branch = self.anti(kept, other)?;
        branch.columns = self.meeting.in_order(branch.columns, self.meeting.nulls());
        Ok(branch)
    }

    fn anti(&mut self, kept: &Branch, other: &Copies) -> Result<Branch> {
        let mut branch = kept.clone();
        for (way, other) in self.meeting.ways().iter().zip(other) {
            if let Some(linked) = self.hung(&branch, other, way, LinkKind::Anti)? {
                branch = Branch { columns: branch.columns, ..linked };
            } else {
                let found = self.look_for(&mut branch, way)?;
                branch.conditions.push(!found);
            }
        }
        Ok(branch)
    }

    fn semi(&mut self, kept: &Branch, other: &Copies) -> Result<Branch> {
        let columns = kept.columns.clone();
        if let Some(linked) = self.hung(kept, &other[0], &self.meeting.conditions, LinkKind::Semi)? {
            return Ok(Branch { columns, ..linked });
        }
        if let Some(joined) = self.with_distinct_keys(kept)? {
            return Ok(Branch { columns, ..joined });
        }
        let mut branch = self.marked(kept)?;
        branch.conditions.extend(branch.columns.pop());
        Ok(branch)
    }

    /// `None` unless all conditions are keys, whose equal values `DISTINCT` is sure to merge.
    fn with_distinct_keys(&mut self, kept: &Branch) -> Result<Option<Branch>> {
        let meeting = self.meeting;
        let Some(pairs) =
            meeting.conditions.iter().map(|own| meeting.as_equality(own)).collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        let (own, theirs): (Vec<Expr>, Vec<Expr>) =
            pairs.into_iter().map(|[a, b]| (a.clone(), b.clone())).unzip();
        let own = meeting.bound(&own, &kept.columns, &meeting.nulls())?;
        let rows = Meeting::renamed(meeting.other, &meeting.other_columns())?;
        let is_plain =
            |key: &Expr| key.get_type(rows.schema()).is_ok_and(|data_type| !hides_floats(&data_type));
        if own.is_empty()
            || !theirs.iter().all(is_plain)
            || own.iter().any(|key| kept.side(key, self.sources).is_none())
        {
            return Ok(None);
        }
        let keys = theirs.into_iter().enumerate().map(|(place, key)| key.alias(format!("key#{place}")));
        let distinct = LogicalPlanBuilder::new(rows).project(keys)?.distinct()?.build()?;
        let other = Branch::whole(
            &distinct,
            label_of(meeting.other),
            Some("the distinct keys of a semi join"),
            self.sources,
        );
        let equalities: Vec<Expr> =
            own.into_iter().zip(&other.columns).map(|(a, b)| a.eq(b.clone())).collect();
        let mut branch = kept.clone().beside(other);
        for equality in equalities {
            branch.require(equality, self.sources);
        }
        Ok(Some(branch))
    }

    /// `kept`, with a last column that says whether its row has a match.
    fn marked(&mut self, kept: &Branch) -> Result<Branch> {
        let mut branch = kept.clone();
        let found = self
            .meeting
            .ways()
            .iter()
            .map(|way| self.look_for(&mut branch, way))
            .collect::<Result<Vec<_>>>()?;
        branch.columns.push(disjunction(found).unwrap_or(lit(false)));
        Ok(branch)
    }

    /// Has a match looked for, for each result of `branch`. Returns the column that says whether there is one.
    fn look_for(&mut self, branch: &mut Branch, conditions: &[Expr]) -> Result<Expr> {
        let other = self.whole(self.meeting.other, NO_LINK);
        branch
            .matches
            .push((other.inputs[0], self.meeting.bound(conditions, &branch.columns, &other.columns)?));
        self.sources.presence(other.inputs[0])
    }
}
