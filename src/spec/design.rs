//! How a sample differs from all rows in uniform order.

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::support::logical::project;

/// What makes some rows of a request likelier than others. The default is nothing.
///
/// It rests on [`Hidden`] columns, which follow those that are drawn.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Design {
    pub groups: Option<Strata>,
    /// The number of columns whose values no two rows of the sample share.
    pub unique: usize,
    pub weight: Option<Weighting>,
    /// Whether a row may be drawn again.
    pub replaces: bool,
    /// Whether each row has a chance of its own. A shuffle has the rows whose numbers are below their chances, and a timed
    /// shuffle has at least those. No other part of a design goes with it.
    pub has_chance: bool,
}

/// The columns of a request's rows, in their order.
pub(crate) struct Hidden<'a, T> {
    pub drawn: &'a [T],
    /// The keys of the strata.
    pub keys: &'a [T],
    pub unique: &'a [T],
    pub weight: Option<&'a T>,
    /// The quota or the chance.
    pub last: Option<&'a T>,
}

impl Design {
    /// The number of hidden columns. A quota or a chance is the last.
    pub(crate) fn hidden_columns(&self) -> usize {
        let has_last = self.has_chance || self.groups.is_some_and(|strata| strata.has_quota);
        self.keys() + self.unique + usize::from(self.weight.is_some()) + usize::from(has_last)
    }

    fn keys(&self) -> usize {
        self.groups.map_or(0, |strata| strata.keys)
    }

    /// Tells apart the `columns` of a request's rows.
    pub(crate) fn split<'a, T>(&self, columns: &'a [T]) -> Hidden<'a, T> {
        let (drawn, hidden) = columns.split_at(columns.len() - self.hidden_columns());
        let (keys, rest) = hidden.split_at(self.keys());
        let (unique, rest) = rest.split_at(self.unique);
        let (weight, last) = rest.split_at(usize::from(self.weight.is_some()));
        Hidden { drawn, keys, unique, weight: weight.first(), last: last.first() }
    }

    /// Whether it leaves rows out, and would leave others out if there were fewer to begin with.
    pub(crate) fn is_subset(&self) -> bool {
        self.groups.is_some() || self.unique > 0 || self.has_chance
    }

    /// Whether the sample is in its order, which a shuffle would undo.
    pub(crate) fn is_order(&self) -> bool {
        self.groups.is_none() && (self.weight.is_some() || self.unique > 0 || self.replaces)
    }

    pub(crate) fn is_endless(&self) -> bool {
        self.replaces && self.groups.is_none()
    }
}

/// The rows of a request: some `columns` of `rows`, and then the `hidden` ones.
pub(crate) fn with_hidden(rows: LogicalPlan, columns: Vec<Expr>, hidden: Vec<Expr>) -> Result<LogicalPlan> {
    let hidden = hidden
        .into_iter()
        .enumerate()
        .map(|(place, value)| value.unalias().alias(format!("random_join#hidden{place}")));
    project(rows, columns.into_iter().chain(hidden))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Strata {
    /// The number of keys.
    pub keys: usize,
    /// The most rows of each stratum.
    pub rows: u64,
    /// Whether each stratum also has a quota of its own: a row is drawn only if its rank there is at most its value
    /// in a hidden column. That column and the drawn ones may read the size of their stratum.
    pub has_quota: bool,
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
