//! What this crate's operators do alike.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{
    Boundedness, EmissionType, EvaluationType, SchedulingType, reset_plan_states,
};
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};

/// For an operator whose rows all come from the first of its `partitions`. The other, empty ones
/// keep the optimizer from adding a round-robin repartition above, which would reorder the rows
/// under a filter or a projection.
pub(super) fn one_stream_properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (equivalences, partitioning) =
        (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    let properties =
        PlanProperties::new(equivalences, partitioning, EmissionType::Final, Boundedness::Bounded);
    Arc::new(
        properties
            .with_evaluation_type(EvaluationType::Eager)
            .with_scheduling_type(SchedulingType::Cooperative),
    )
}

/// Writes an operator's line of `EXPLAIN`.
pub(crate) fn show(
    name: &str,
    shown: &[(&str, String)],
    format: DisplayFormatType,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    let shown: Vec<String> = shown.iter().map(|(name, value)| format!("{name}={value}")).collect();
    match format {
        DisplayFormatType::TreeRender => write!(f, "{}", shown.join("\n")),
        _ if shown.is_empty() => f.write_str(name),
        _ => write!(f, "{name}: {}", shown.join(", ")),
    }
}

/// Lets an operator be executed again. Many of DataFusion's cannot: a file scan has used up its
/// files, and a repartition panics.
#[derive(Debug, Clone, Default)]
pub(super) struct Executions {
    has_started: Arc<AtomicBool>,
}

impl Executions {
    /// What to execute: the `children` themselves at first, whose metrics `EXPLAIN ANALYZE` shows, and
    /// fresh copies after that.
    pub(super) fn next(&self, children: &[Arc<dyn ExecutionPlan>]) -> Result<Vec<Arc<dyn ExecutionPlan>>> {
        if self.has_started.swap(true, Ordering::Relaxed) {
            children.iter().cloned().map(reset_plan_states).collect()
        } else {
            Ok(children.to_vec())
        }
    }
}
