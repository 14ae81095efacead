//! The child plans: one for all inputs that read the same rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use crate::plan::provenance::provenance_of;
use crate::spec::{Content, FileColumn, Files, JoinDesign, JoinSpec, Origin, Provenance, Recipe, RecipeScan};
use crate::support::logical::filtered;

/// The rows that some inputs read.
pub(super) struct Scan<'a> {
    plan: &'a LogicalPlan,
    filters: Vec<Expr>,
    provenance: Option<Provenance>,
    /// The first input that reads it.
    pub input: usize,
    pub files: Option<Arc<Files>>,
    /// All that it can give: the input's own columns, and then any addresses and fingerprints.
    columns: Vec<FileColumn>,
}

impl<'a> Scan<'a> {
    pub(super) fn new(spec: &'a JoinSpec, input: usize, filters: Vec<Expr>) -> Self {
        let plan = &spec.inputs[input].plan;
        let columns = (0..plan.schema().fields().len()).map(FileColumn::Own).collect();
        Self { plan, provenance: provenance_of(plan, &filters), filters, input, files: None, columns }
    }

    /// Plans that compare equal may still differ, because a scan's equality ignores its table.
    pub(super) fn has_the_rows_of(&self, other: &Self) -> bool {
        self.provenance.is_some()
            && self.provenance == other.provenance
            && self.filters == other.filters
            && self.plan == other.plan
    }

    /// Whether it gives the same rows each time, as long as its tables do not change.
    pub(super) fn is_repeatable(&self) -> bool {
        self.provenance.is_some()
    }

    /// The place of `column` among those that it can give.
    pub(super) fn offer(&mut self, column: FileColumn) -> usize {
        self.columns.iter().position(|known| *known == column).unwrap_or_else(|| {
            self.columns.push(column);
            self.columns.len() - 1
        })
    }

    /// Its rows, with all of the input's columns.
    pub(super) fn rows(&self) -> Result<LogicalPlan> {
        filtered(self.plan.clone(), &self.filters)
    }

    /// Its rows, with some of the input's `columns`.
    pub(super) fn narrowed(&self, columns: &BTreeSet<usize>) -> Result<LogicalPlan> {
        if columns.len() == self.plan.schema().fields().len() {
            return self.rows();
        }
        LogicalPlanBuilder::new(self.rows()?).select(columns.iter().copied())?.build()
    }

    /// What a job knows of it, if it gives the columns at these `places`.
    pub(super) fn finish(self, places: &BTreeSet<usize>) -> RecipeScan {
        RecipeScan {
            provenance: self.provenance,
            columns: places.iter().map(|&place| self.columns[place].clone()).collect(),
            width: self.plan.schema().fields().len(),
            files: self.files,
        }
    }
}

/// For each of so many `scans`, the columns that the recipe refers to.
pub(super) fn used_columns(recipe: &mut Recipe, scans: usize) -> Vec<BTreeSet<usize>> {
    let mut used = vec![BTreeSet::new(); scans];
    for (scan, column) in references(recipe) {
        used[scan].insert(*column);
    }
    used
}

/// Renumbers each column by its place among those that are `used` of its scan.
pub(super) fn renumber(recipe: &mut Recipe, used: &[BTreeSet<usize>]) {
    for (scan, column) in references(recipe) {
        *column = used[scan].range(..*column).count();
    }
}

/// Each place where the recipe refers to a column of a scan, with the number of that scan.
fn references(recipe: &mut Recipe) -> Vec<(usize, &mut usize)> {
    let compared = recipe.filter.iter_mut().flat_map(|filter| &mut filter.selection.columns);
    let designed = match &mut recipe.design {
        Some(JoinDesign::Weighted(factors)) => Some(&mut factors.selection),
        Some(JoinDesign::Grouped(grouping)) => grouping.sieve.as_mut().map(|sieve| &mut sieve.selection),
        None => None,
    };
    let designed = designed.into_iter().flat_map(|selection| &mut selection.columns);
    let mut references = Vec::new();
    for origin in recipe.output.columns.iter_mut().chain(compared).chain(designed) {
        if let Origin::Gathered { input, column } = origin {
            references.push((recipe.inputs[*input].scan, column));
        }
    }
    for input in &mut recipe.inputs {
        let keys = input.keys.iter_mut().map(|(column, _)| column);
        let content = input.content.iter_mut().flat_map(Content::columns_mut);
        references.extend(keys.chain(content).map(|column| (input.scan, column)));
    }
    references
}
