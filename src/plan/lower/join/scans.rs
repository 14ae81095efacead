//! The child plans: one for all inputs that read the same rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use crate::plan::analysis::provenance_of;
use crate::spec::{
    ColumnSource, FileColumn, Files, FingerprintSource, LogicalJoin, PhysicalJoin, PhysicalScan, Provenance,
};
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
    pub(super) fn new(logical: &'a LogicalJoin, input: usize, filters: Vec<Expr>) -> Self {
        let plan = &logical.inputs[input].plan;
        let columns = (0..plan.schema().fields().len()).map(FileColumn::Input).collect();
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

    /// The scan's rows, with all of the input's columns.
    pub(super) fn rows(&self) -> Result<LogicalPlan> {
        filtered(self.plan.clone(), &self.filters)
    }

    /// The scan's rows, with some of the input's `columns`.
    pub(super) fn narrowed(&self, columns: &BTreeSet<usize>) -> Result<LogicalPlan> {
        if columns.len() == self.plan.schema().fields().len() {
            return self.rows();
        }
        LogicalPlanBuilder::new(self.rows()?).select(columns.iter().copied())?.build()
    }

    /// What a job knows of it, if it gives the columns at these `places`.
    pub(super) fn finish(self, places: &BTreeSet<usize>) -> PhysicalScan {
        PhysicalScan {
            provenance: self.provenance,
            columns: places.iter().map(|&place| self.columns[place].clone()).collect(),
            width: self.plan.schema().fields().len(),
            files: self.files,
        }
    }
}

/// For each of so many `scans`, the columns that the join refers to.
pub(super) fn used_columns(join: &mut PhysicalJoin, scans: usize) -> Vec<BTreeSet<usize>> {
    let mut used = vec![BTreeSet::new(); scans];
    for (scan, column) in references(join) {
        used[scan].insert(*column);
    }
    used
}

/// Renumbers each column by its place among those that are `used` of its scan.
pub(super) fn renumber(join: &mut PhysicalJoin, used: &[BTreeSet<usize>]) {
    for (scan, column) in references(join) {
        *column = used[scan].range(..*column).count();
    }
}

/// Each place where the join refers to a column of a scan, with the number of that scan.
fn references(join: &mut PhysicalJoin) -> Vec<(usize, &mut usize)> {
    let compared = join.filter.iter_mut().flat_map(|filter| &mut filter.projection.columns);
    let weighed = join.weights.iter_mut().flat_map(|weights| &mut weights.projection.columns);
    let checks = join.strata.iter_mut().flat_map(|strata| &mut strata.checks);
    let designed = weighed.chain(checks.flat_map(|checks| &mut checks.projection.columns));
    let mut references = Vec::new();
    for origin in join.output.columns.iter_mut().chain(compared).chain(designed) {
        if let ColumnSource::Gathered { input, column } = origin {
            references.push((join.inputs[*input].scan, column));
        }
    }
    for input in &mut join.inputs {
        let keys = input.keys.iter_mut().map(|(column, _)| column);
        let fingerprint_source = input.fingerprint_source.iter_mut().flat_map(FingerprintSource::columns_mut);
        references.extend(keys.chain(fingerprint_source).map(|column| (input.scan, column)));
    }
    references
}
