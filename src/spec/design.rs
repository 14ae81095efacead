//! How a sample differs from all rows in uniform order: by the slice that is taken of the order, and by its design.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::PhysicalExpr;
use renum::{Quota, Share};

use super::lookup::HashLookup;
use super::projection::JoinProjection;
use crate::support::logical::project;

/// Which rows of an order are given. The default is all.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Slice {
    pub fraction: Option<Fraction>,
    pub share: Option<Share>,
    /// The first rows of what is left are passed over.
    pub offset: usize,
    /// Whether the rows keep their arrival times, and come in a uniform order that is independent of those.
    pub is_scattered: bool,
}

/// The rows whose numbers are between two chances. A row's *number* is the chance of arriving as early as it does.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Fraction {
    pub from: f64,
    pub to: f64,
}

impl Fraction {
    pub(crate) const ALL: Self = Self { from: 0.0, to: 1.0 };

    /// The bounds may be any numbers but NaN.
    pub(crate) fn between(from: f64, to: f64) -> Self {
        let (from, to) = (from.max(0.0), to.min(1.0));
        if from < to { Self { from, to } } else { Self { from: 0.0, to: 0.0 } }
    }

    pub(crate) fn first(chance: f64) -> Self {
        Self::between(0.0, chance)
    }

    pub(crate) fn intersection(self, other: Self) -> Self {
        Self::between(self.from.max(other.from), self.to.min(other.to))
    }

    /// The chance that a row is in it.
    pub(crate) fn chance(self) -> f64 {
        self.to - self.from
    }
}

impl Slice {
    pub(crate) fn of_fraction(fraction: Fraction) -> Self {
        Self { fraction: Some(fraction), ..Self::default() }
    }

    /// The time after which its rows arrive, if they are not the first.
    pub(crate) fn start(&self) -> Option<f64> {
        self.fraction.filter(|fraction| fraction.from > 0.0).map(|fraction| time_of(fraction.from))
    }

    /// The time by which its rows have arrived.
    pub(crate) fn deadline(&self) -> f64 {
        self.fraction.map_or(f64::INFINITY, |fraction| time_of(fraction.to))
    }

    /// What is set, as `EXPLAIN` shows it.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        let mut shown = Vec::new();
        if let Some(Fraction { from, to }) = self.fraction {
            shown.extend((from > 0.0).then(|| ("after_fraction", from.to_string())));
            shown.extend((from == 0.0 || to < 1.0).then(|| ("fraction", to.to_string())));
        }
        if let Some(Share { part, parts }) = self.share {
            shown.extend([("part", part.to_string()), ("parts", parts.to_string())]);
        }
        shown.extend(self.is_scattered.then(|| ("scattered", true.to_string())));
        shown.extend((self.offset > 0).then(|| ("offset", self.offset.to_string())));
        shown
    }
}

fn time_of(chance: f64) -> f64 {
    -(-chance).ln_1p()
}

/// What makes some rows of a request likelier than others. The default is nothing.
///
/// It rests on *hidden* columns, which follow those that are drawn: the keys of the strata, and then the weight.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Design {
    pub groups: Option<Strata>,
    pub weight: Option<Weighting>,
}

impl Design {
    pub(crate) fn hidden_columns(&self) -> usize {
        self.groups.map_or(0, |groups| groups.keys) + usize::from(self.weight.is_some())
    }
}

/// The rows of a request: some `columns` of `rows`, and then the `hidden` ones.
pub(crate) fn with_hidden(rows: LogicalPlan, columns: Vec<Expr>, hidden: Vec<Expr>) -> Result<LogicalPlan> {
    let hidden = hidden
        .into_iter()
        .enumerate()
        .map(|(place, value)| value.alias(format!("random_join#hidden{place}")));
    project(rows, columns.into_iter().chain(hidden))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Strata {
    /// The number of keys.
    pub keys: usize,
    /// The most rows of each stratum.
    pub rows: u64,
}

/// What becomes of a row whose weight is not a positive number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Weighting {
    /// Zero and NULL are never drawn, and any other is an error.
    Strict,
    /// The row stands where a sort would put it: by its arrival time over its weight, or by the negative of that if
    /// `descending`.
    Sorted { descending: bool, nulls_first: bool },
}

/// A weight that is a product, with a factor for each of some inputs.
///
/// A factor is rounded up by at most 9%, to the top of its *class*, which is a variable of the join. A row arrives
/// first by the product of those tops, and its time is then stretched by its *slack*: that product over its true
/// weight.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct JoinWeights {
    pub factors: Vec<Factor>,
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
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub lookup_filter: Option<LookupFilter>,
}

/// A predicate on the lookups of drawn rows. A stratified join checks it itself, to know when a stratum has enough.
#[derive(Debug, Clone)]
pub(crate) struct LookupFilter {
    pub projection: JoinProjection,
    /// Each lookup adds its mark to the projection's columns. Their other sides are the child plans after the scans.
    pub lookups: Vec<FilterLookup>,
    pub predicate: Arc<dyn PhysicalExpr>,
}

#[derive(Debug, Clone)]
pub(crate) struct FilterLookup {
    pub lookup: Arc<HashLookup>,
    /// The columns of its drawn side.
    pub drawn: Vec<Arc<dyn PhysicalExpr>>,
}
