//! How a sample differs from all rows in uniform order: by what is cut from the order, and by its design.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::PhysicalExpr;
use renum::{Quota, Share};

use super::matching::Matching;
use super::selection::Selection;
use crate::support::logical::project;

/// Which rows of an order are given. The default is all.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Cut {
    pub fraction: Option<Fraction>,
    pub share: Option<Share>,
    /// The first rows of what is left are passed over.
    pub offset: usize,
}

/// The rows on one side of the time by which a row has arrived with some chance.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Fraction {
    First(f64),
    After(f64),
}

impl Cut {
    pub(crate) fn of_fraction(fraction: Fraction) -> Self {
        Self { fraction: Some(fraction), ..Self::default() }
    }

    /// The time after which its rows arrive, if they are not the first.
    pub(crate) fn start(&self) -> Option<f64> {
        if let Some(Fraction::After(chance)) = self.fraction { Some(time_of(chance)) } else { None }
    }

    /// The time by which its rows have arrived.
    pub(crate) fn deadline(&self) -> f64 {
        if let Some(Fraction::First(chance)) = self.fraction { time_of(chance) } else { f64::INFINITY }
    }

    /// What is set, as `EXPLAIN` shows it.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        let mut shown = Vec::from_iter(self.fraction.map(|fraction| match fraction {
            Fraction::First(chance) => ("fraction", chance.to_string()),
            Fraction::After(chance) => ("after_fraction", chance.to_string()),
        }));
        if let Some(Share { part, parts }) = self.share {
            shown.extend([("part", part.to_string()), ("parts", parts.to_string())]);
        }
        shown.extend((self.offset > 0).then(|| ("offset", self.offset.to_string())));
        shown
    }
}

fn time_of(chance: f64) -> f64 {
    -(-chance).ln_1p()
}

/// What makes some rows of a request likelier than others. The default is nothing.
///
/// It rests on *hidden* columns, which follow those that are drawn: the keys of the groups, and then the weight.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Design {
    pub groups: Option<Groups>,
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
pub(crate) struct Groups {
    /// The number of keys.
    pub keys: usize,
    /// The most rows of each group.
    pub rows: u64,
    /// Whether a filter directly above applies first, as the `WHERE` on a call does. That ends once the statement has
    /// been analyzed, since the optimizer may bring other filters there.
    pub awaits_filter: bool,
}

/// What becomes of a row whose weight is not a positive number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weighting {
    /// Zero and NULL are never drawn, and any other is an error.
    Strict,
    /// It stands where a sort would put it: by its arrival time over its weight, or by the negative of that if `descending`.
    Sorted { descending: bool, nulls_first: bool },
}

/// The design of one join.
#[derive(Debug, Clone)]
pub(crate) enum JoinDesign {
    Weighted(Factors),
    Grouped(Grouping),
}

/// A weight that is a product, with a factor for each of some inputs.
///
/// A factor is rounded up to the top of its *class*, which is a variable of the join. A row arrives first by the
/// product of those tops, and its time is then stretched by its *slack*: that product over its true weight.
#[derive(Debug, Clone)]
pub(crate) struct Factors {
    pub each: Vec<Factor>,
    pub slack: Arc<dyn PhysicalExpr>,
    /// The columns that the slack is computed from.
    pub selection: Selection,
}

#[derive(Debug, Clone, Copy)]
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

/// Groups that differ in some variables of one input.
#[derive(Debug, Clone)]
pub(crate) struct Grouping {
    pub input: usize,
    pub variables: Vec<usize>,
    pub quota: Quota,
    pub sieve: Option<Sieve>,
}

/// A condition on the matches of drawn rows. A join by groups checks it itself, to know when a group has enough.
#[derive(Debug, Clone)]
pub(crate) struct Sieve {
    pub selection: Selection,
    /// Each adds its mark to those columns. Their other sides are the child plans after the scans.
    pub matches: Vec<SieveMatch>,
    pub predicate: Arc<dyn PhysicalExpr>,
}

#[derive(Debug, Clone)]
pub(crate) struct SieveMatch {
    pub matching: Arc<Matching>,
    /// The columns of its drawn side.
    pub drawn: Vec<Arc<dyn PhysicalExpr>>,
}
