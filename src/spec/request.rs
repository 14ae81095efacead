//! What a user asks for, however it was spelled: these rows, drawn this way.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::design::Design;
use super::options::Options;
use super::picks::Picks;
use super::slice::Slice;

#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Request {
    pub rows: Rows,
    pub draw: Draw,
    pub slice: Slice,
    /// Only the rows of a query can have a design.
    pub design: Design,
    pub options: Options,
    /// What fills the gaps in the options: the session's settings, and then those of the calls around the request.
    pub inherited: Options,
    /// The `WHERE` on a call, over its unqualified columns. It applies before the slice is taken.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub filters: Vec<Expr>,
    /// Whether any filter above is still taken for that `WHERE`. For a user's call this ends once the statement has been
    /// analyzed, since the optimizer may bring other filters there.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub awaits_filter: bool,
    /// Whether it stands in for one that ran out of memory. That one deals with its failures too.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub is_retry: bool,
    /// Requests with different numbers are independent, even if they have the same rows and seed.
    pub number: u32,
    /// For the times of strata: the keys of those that are wanted, each with the rows that it needs at most.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub quotas: Option<LogicalPlan>,
}

#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Rows {
    /// The inputs of a call, joined on the names that they share.
    Natural(Vec<NamedInput>),
    /// The rows of any query. Its columns have no qualifiers.
    Query(#[cfg_attr(feature = "cluster", serde(skip))] LogicalPlan),
    /// Rows that are themselves drawn. They are only ever shuffled or listed, and all of them are.
    Picks(Picks),
}

/// An input of a call.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct NamedInput {
    /// How `EXPLAIN` shows it.
    pub label: String,
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub plan: LogicalPlan,
    /// The plan before its samples became requests. A view's call gets its seed only when it is used, and then this is
    /// rewritten again.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub written: Option<LogicalPlan>,
    /// The place of each column that is not dropped, and its name in the join.
    pub columns: Vec<(usize, String)>,
}

/// What a request gives: rows in some order, their times, or their number. "Every row" means those that its [`Slice`] and
/// its [`Design`] keep, and weights take the place of the uniform order.
///
/// Some kinds give each row an *arrival time* in a last column: an exponential random number with
/// mean 1, independent of all others. It stands in for the `random()` of a plain query.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Draw {
    /// Every row once, in uniformly random order.
    Shuffle,
    /// Every row once. If they are a sample with lookups above it they keep its order, and otherwise they are
    /// shuffled.
    Kept,
    /// Every row once, in the order of a weighted sample below some lookups. A shuffle would undo that order, so this
    /// fails if it cannot be kept.
    KeptOrRefused,
    /// Every row once, with its arrival time, the earliest first. That is a shuffle too.
    TimedShuffle,
    /// Every row once, with its arrival time, in any order. With strata, at least the earliest rows of each.
    Times,
    /// A shuffle of the rows of each stratum, which arrive at 1, 2, 3 and so on.
    Ranked,
    /// One row, with the number of rows of a call. Of a query it is the number of rows that its random joins would look
    /// at, and there is no row if those cannot be counted cheaply.
    Count,
    /// The rows of a call whose one input is a query with aggregates, with an interval for each of those.
    Estimate(Estimation),
    /// Rows with the keys of strata, and numbers in place of arrival times. Those of a stratum add up to its size.
    Sizes,
    /// Every row once, in any order, by random joins that follow their ranges and have no alternative.
    Listed,
    /// Every row once, with its arrival time, for a query that shows the rows' numbers or compares them with columns.
    /// They come by ascending number, so whatever takes the first of them must shuffle them.
    Numbered,
    /// Every row once, by the key in its last column. The rows come by the column before that, which is never larger.
    Postponed,
}

/// The options that only an estimate has.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Estimation {
    pub confidence: Option<f64>,
    pub seconds: Option<f64>,
    /// Whether the table after each round is given, as one batch, and not only the last. It is for Python.
    pub gives_rounds: bool,
}

impl Request {
    pub(crate) fn new(rows: Rows, draw: Draw, options: Options) -> Self {
        let (slice, design, inherited, filters) = Default::default();
        Self {
            rows,
            draw,
            slice,
            design,
            options,
            inherited,
            filters,
            awaits_filter: false,
            is_retry: false,
            number: 0,
            quotas: None,
        }
    }

    /// The request's options, with the gaps filled from those that it inherits.
    pub(crate) fn resolved_options(&self) -> Options {
        self.options.or(self.inherited)
    }

    /// Whether it gives all of its rows, and favours none.
    pub(crate) fn is_whole(&self) -> bool {
        self.slice == Slice::default()
            && self.design == Design::default()
            && !matches!(self.rows, Rows::Picks(_))
    }
}

impl Rows {
    /// The plans that the rows are made from.
    pub(crate) fn plans(&self) -> Vec<&LogicalPlan> {
        match self {
            Self::Natural(inputs) => inputs.iter().map(|input| &input.plan).collect(),
            Self::Query(plan) => vec![plan],
            Self::Picks(picks) => picks.plans.iter().collect(),
        }
    }
}

impl Draw {
    pub(crate) fn is_timed(self) -> bool {
        matches!(self, Self::TimedShuffle | Self::Times | Self::Ranked | Self::Numbered | Self::Sizes)
    }

    /// Whether the order of its rows is part of the sample.
    pub(crate) fn is_shuffle(self) -> bool {
        !self.is_summary() && !matches!(self, Self::Times | Self::Numbered | Self::Sizes | Self::Listed)
    }

    /// Whether it gives figures about the rows, and none of them.
    pub(crate) fn is_summary(self) -> bool {
        matches!(self, Self::Count | Self::Estimate(_))
    }
}

/// The column of arrival times that follows `width` other columns, which may have one of their own.
pub(crate) fn arrival_field(width: usize) -> Field {
    Field::new(format!("arrival#{width}"), DataType::Float64, false)
}

/// The columns of `rows`, and that of their arrival times if they are `timed`.
pub(crate) fn drawn_schema(rows: &SchemaRef, timed: bool) -> SchemaRef {
    let arrival = timed.then(|| Arc::new(arrival_field(rows.fields().len())));
    let fields: Vec<_> = rows.fields().iter().cloned().chain(arrival).collect();
    Arc::new(Schema::new_with_metadata(fields, rows.metadata().clone()))
}

/// The columns of a [`Draw::Count`].
pub(crate) fn count_schema() -> SchemaRef {
    let size = |name| Field::new(name, DataType::Decimal128(38, 0), false);
    let exact = Field::new("exact", DataType::Boolean, false);
    Arc::new(Schema::new(vec![size("estimate"), size("low"), size("high"), exact]))
}
