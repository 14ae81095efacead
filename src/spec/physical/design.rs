//! The strata and weights of a physical join.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExpr;
use renum::Quota;

use super::lookup::LookupStep;
use super::projection::JoinProjection;

/// A weight that is a sum of products, each with a factor for some inputs.
///
/// A factor is rounded up by at most 9%, to the top of its *class*, which is a variable of the join. A row arrives
/// first by the weight that those tops give, and its time is then stretched by its *slack*: that weight over its true one.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct JoinWeights {
    pub terms: Vec<Vec<Factor>>,
    #[cfg_attr(feature = "cluster", serde(skip, default = "crate::support::proto::missing_expr"))]
    pub slack: Arc<dyn PhysicalExpr>,
    /// The columns that the slack is computed from.
    pub projection: JoinProjection,
}

#[derive(Debug, Clone, Copy)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Factor {
    pub input: usize,
    pub variable: usize,
    /// The class of a result that has no row of the input.
    pub absent: i32,
}

impl Factor {
    /// The classes from one power of two to the next.
    pub(crate) const CLASSES_PER_BIT: f64 = 8.0;
    /// The class of a factor that is never drawn. It is below all others.
    pub(crate) const ZERO: i32 = -9000;
    /// The class of a factor that only a pass over all rows can deal with. It is above all others.
    pub(crate) const IRREGULAR: i32 = 9000;

    pub(crate) fn top_of(class: i32) -> f64 {
        match class {
            Self::ZERO => 0.0,
            Self::IRREGULAR => f64::NAN,
            _ => (f64::from(class) / Self::CLASSES_PER_BIT).exp2(),
        }
    }
}

/// The strata of one join, which differ in some variables of one input.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct JoinStrata {
    pub input: usize,
    pub variables: Vec<usize>,
    pub quota: Quota,
    /// Whether the join gives one row of each stratum, with the stratum's size in place of an arrival time.
    pub gives_sizes: bool,
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub checks: Option<RowChecks>,
}

/// What a stratified join evaluates on drawn rows by itself, to know when a stratum has enough.
#[derive(Debug, Clone)]
pub(crate) struct RowChecks {
    pub projection: JoinProjection,
    /// Each lookup adds its output to the projection's columns. Their other sides are the child plans after the scans.
    pub lookups: Vec<LookupStep>,
    /// Whether a row counts.
    pub predicate: Arc<dyn PhysicalExpr>,
    /// The quota of a row's stratum, as a float.
    pub quota: Option<Arc<dyn PhysicalExpr>>,
    /// The values that no two rows of the sample may share.
    pub unique: Vec<Arc<dyn PhysicalExpr>>,
    /// Whether all rows count, so that one row of a stratum tells all there is to know.
    pub is_only_quota: bool,
}
