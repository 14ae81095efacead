//! The branches of a call, from those of its inputs.

use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::conditions::InputExpr;
use super::partial::PartialBranch;
use super::ranges::without_differences;
use super::sources::Sources;
use crate::costs::order::MOST_BRANCHES;
use crate::plan::analysis::is_repeatable;
use crate::spec::{ColumnRef, Input, LogicalJoin};
use crate::support::logical::substitute;

pub(super) struct CallBranches<'a> {
    /// The call, with each input as it was given.
    natural: &'a LogicalJoin,
    /// The branches of the inputs so far, with all their columns.
    branches: Vec<PartialBranch>,
    /// Where the columns of each of those inputs start.
    firsts: Vec<usize>,
}

impl<'a> CallBranches<'a> {
    pub(super) fn new(natural: &'a LogicalJoin) -> Self {
        Self { natural, branches: vec![PartialBranch::default()], firsts: Vec::new() }
    }

    /// Adds the next input: the branches that it was `decomposed` into if they will do, or else its `plan`.
    pub(super) fn add(&mut self, plan: LogicalPlan, decomposed: Vec<PartialBranch>, sources: &mut Sources) {
        let (natural, input) = (self.natural, self.firsts.len());
        let added = if self.pays(&decomposed)
            && decomposed.iter().all(|branch| self.has_keys(input, branch, sources))
        {
            decomposed
        } else {
            let names =
                (0..plan.schema().fields().len()).map(|column| natural.name_at(ColumnRef { input, column }));
            vec![PartialBranch::of_input(Input { plan, ..natural.inputs[input].clone() }, names, sources)]
        };
        self.firsts.push(self.branches[0].columns.len());
        self.branches =
            self.branches.iter().flat_map(|a| added.iter().map(|b| a.clone().beside(b.clone()))).collect();
    }

    fn pays(&self, decomposed: &[PartialBranch]) -> bool {
        let is_alone = self.natural.inputs.len() == 1;
        match decomposed {
            [] => false,
            // Each row that a lookup drops would waste all the slots that the other inputs give it.
            [only] => only.all_inputs().len() > 1 || (is_alone && !only.lookups.is_empty()),
            _ => {
                let can_repeat =
                    is_alone || self.natural.inputs.iter().all(|input| is_repeatable(&input.plan));
                can_repeat && decomposed.len() * self.branches.len() <= MOST_BRANCHES
            }
        }
    }

    /// Whether each key of `input` is still one in this `branch` of it.
    fn has_keys(&self, input: usize, branch: &PartialBranch, sources: &Sources) -> bool {
        let mut key_columns =
            self.natural.keys.iter().flat_map(|key| &key.places).filter(|place| place.input == input);
        key_columns.all(|place| branch.side(&branch.columns[place.column], sources).is_some())
    }

    /// The rows of the call that satisfy some predicates `across` its inputs.
    pub(super) fn finish(mut self, across: &[Expr], sources: &Sources) -> Result<Vec<PartialBranch>> {
        let schema = DFSchema::try_from(self.natural.schema.clone())?;
        for branch in &mut self.branches {
            let all = std::mem::take(&mut branch.columns);
            let value = |place: &ColumnRef| &all[self.firsts[place.input] + place.column];
            for key in &self.natural.keys {
                // The columns of one input have been compared there.
                let places = key.places.chunk_by(|a, b| a.input == b.input).map(|in_input| &in_input[0]);
                let sides: Vec<InputExpr> =
                    places.filter_map(|place| InputExpr::of(value(place), sources)).collect();
                branch.equalities.extend(sides.windows(2).map(|pair| [pair[0].clone(), pair[1].clone()]));
            }
            branch.columns = self.natural.columns.iter().map(value).cloned().collect();
            for predicate in across {
                let predicate = without_differences(predicate.clone(), &schema, |_, _| Some(true))?;
                branch.require(substitute(predicate, &schema, &branch.columns)?, sources);
            }
        }
        Ok(self.branches)
    }
}
