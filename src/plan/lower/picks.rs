//! Lowers a chain of picks.

use std::collections::BTreeSet;

use arrow::datatypes::SchemaRef;

use super::operators::{Lowered, Lowering};
use crate::plan::tables::Pushdown;
use crate::plan::tree::SamplePlan;
use crate::spec::{PhysicalPicks, PickStep};

impl Lowering<'_> {
    /// The tables are read with all of their columns, since those order the rows for a seed.
    pub(super) async fn picks(
        self,
        steps: &[PickStep],
        seed: Option<i64>,
        inputs: &[SamplePlan],
        needed: Pushdown,
        schema: SchemaRef,
    ) -> Lowered {
        let outer_width = inputs[0].schema.fields().len();
        let read = steps.iter().flat_map(|step| &step.keys).chain(&needed.columns).copied();
        let outer_columns: BTreeSet<usize> = read.filter(|&place| place < outer_width).collect();
        let outer = Pushdown { limit: None, ..needed.with_columns(outer_columns.iter().copied()) };
        let mut children = vec![self.lower(&inputs[0], outer).await?];
        for table in &inputs[1..] {
            let all = Pushdown::default().with_columns(0..table.schema.fields().len());
            children.push(self.lower(table, all).await?);
        }
        let (steps, outer_columns) = (steps.to_vec(), Vec::from_iter(outer_columns));
        let picks = PhysicalPicks { steps, outer_columns, outer_width, output: needed.columns, seed };
        Ok(self.operator(picks, children, schema))
    }
}
