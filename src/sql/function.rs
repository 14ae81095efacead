//! The table functions, and how their errors name the place of a mistake.

use std::fmt::Display;

use datafusion::common::plan_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{FunctionArg, TableFactor};

use crate::plan::Refusal;

/// The most calls inside each other's inputs.
pub(super) const MAX_NESTING: usize = 8;

/// The options that say how to draw rows.
pub(super) const DRAW_OPTIONS: [&str; 8] =
    ["fraction", "group_by", "per_group", "weight", "replace", "unique", "part", "parts"];

/// A table function of this crate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Function {
    Join,
    Count,
    Estimate,
}

impl Function {
    pub(crate) const ALL: [Self; 3] = [Self::Join, Self::Count, Self::Estimate];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Join => "random_join",
            Self::Count => "random_join_count",
            Self::Estimate => "random_join_estimate",
        }
    }

    /// Where this function does not take the option `name`: the functions that do.
    pub(super) fn others_with(self, name: &str) -> Option<&'static str> {
        match name {
            "error" => (self == Self::Join).then_some("random_join_count and random_join_estimate"),
            "method" => (self == Self::Estimate).then_some("random_join"),
            "confidence" | "seconds" => (self != Self::Estimate).then_some("random_join_estimate"),
            _ => (self != Self::Join && DRAW_OPTIONS.contains(&name)).then_some("random_join"),
        }
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|function| function.name().eq_ignore_ascii_case(name))
    }

    /// Reports a mistake in the call as a whole.
    pub(super) fn error(self, complaint: impl Display) -> DataFusionError {
        plan_datafusion_err!("{}: {complaint}", self.name())
    }

    /// Reports a mistake in the argument at `place`, counted from zero.
    pub(super) fn error_at(self, place: usize, complaint: impl Display) -> DataFusionError {
        self.error(format_args!("argument {}: {complaint}", place + 1))
    }

    /// Names the argument in an error that came from elsewhere.
    pub(super) fn blame(self, place: usize, error: DataFusionError) -> DataFusionError {
        self.blame_option(&format!("argument {}", place + 1), error)
    }

    /// Names the argument or the option `name` in an error that came from elsewhere.
    pub(super) fn blame_option(self, name: &str, error: DataFusionError) -> DataFusionError {
        match error.find_root() {
            DataFusionError::Plan(complaint) => self.error(format_args!("{name}: {complaint}")),
            _ => error.context(format!("{}: {name}", self.name())),
        }
    }

    /// Refuses a call that has too many `others` inside or around it.
    pub(super) fn check_nesting(self, others: usize) -> Result<()> {
        if others < MAX_NESTING {
            return Ok(());
        }
        Err(self.error(format_args!(
            "calls are nested more than {MAX_NESTING} deep; store an inner one with CREATE TABLE"
        )))
    }

    pub(super) fn refuse(self, Refusal { input, complaint }: Refusal) -> DataFusionError {
        input.map_or_else(|| self.error(&complaint), |place| self.error_at(place, &complaint))
    }
}

/// The function and the arguments of a `relation`, if it is a call.
pub(super) fn our_call(relation: &TableFactor) -> Option<(Function, &[FunctionArg])> {
    let (name, arguments) = match relation {
        TableFactor::Table { name, args: Some(args), .. } => (name, &args.args),
        TableFactor::Function { name, args, .. } => (name, args),
        _ => return None,
    };
    Some((Function::named(&name.to_string())?, arguments))
}
