//! The failures of a random join that computing the query may avoid. Any other is reported as it is.

use std::error::Error;
use std::fmt;

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;

const IN_AN_INPUT: &str = "random_join: an input could not be computed";

/// How this crate and DataFusion word a lack of disk space. Its kind of error is that of a lack of memory.
const NO_DISK: [&str; 2] = [CANNOT_SPILL, "The used disk space"];
pub(super) const CANNOT_SPILL: &str = "cannot spill rows to disk";

/// Why a random join failed, where another plan for the same rows might not.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// Memory ran out. A random join holds all of its inputs, where a hash join streams one side.
    Memory,
    /// Rows could not be spilled, since the disk is full or its limit is reached.
    Disk,
    /// A factor of a weight is negative, NaN or out of range, though its row may join nothing.
    Weight,
    /// Groups over several inputs have too many combinations of values to be an input.
    Groups,
    /// A cast or arithmetic failed on a row of an input, which the query as written may drop before it gets there.
    Value,
    /// A function failed on such a row. A table that fails only now and then may give the same kind of error.
    Function,
}

impl Failure {
    /// The failure behind `error`. `None` if no other plan would help.
    pub(crate) fn of(error: &DataFusionError) -> Option<Self> {
        let causes = std::iter::successors(Some(error as &dyn Error), |&error| error.source());
        let mut engine_errors = causes.filter_map(|cause| {
            cause.downcast_ref().or_else(|| Some(&**cause.downcast_ref::<Box<DataFusionError>>()?))
        });
        let is_in_input = engine_errors
            .any(|cause| matches!(cause, DataFusionError::Context(text, _) if text == IN_AN_INPUT));
        match error.find_root() {
            DataFusionError::ResourcesExhausted(cause)
                if NO_DISK.iter().any(|words| cause.contains(words)) =>
            {
                Some(Self::Disk)
            }
            DataFusionError::ResourcesExhausted(_) => Some(Self::Memory),
            DataFusionError::External(cause) => cause.downcast_ref::<Raised>().map(|raised| raised.failure),
            root => Self::of_evaluation(root).filter(|_| is_in_input),
        }
    }

    /// Marks an `error` from the plan of an input, if it may be one of evaluating an expression.
    pub(crate) fn in_input(error: DataFusionError) -> DataFusionError {
        if Self::of_evaluation(error.find_root()).is_some() { error.context(IN_AN_INPUT) } else { error }
    }

    pub(crate) fn irregular_weight() -> DataFusionError {
        let message = "a factor of the weight is negative, NaN or infinite, or the weights pass 1e240 or 1e-240; \
                       leave those rows out with WHERE, or give them another weight";
        DataFusionError::External(Box::new(Raised { failure: Self::Weight, message }))
    }

    pub(crate) fn too_many_groups() -> DataFusionError {
        let message = "the groups have too many combinations of values from different tables";
        DataFusionError::External(Box::new(Raised { failure: Self::Groups, message }))
    }

    /// Whether the rows of the inputs alone decide that it happens. A seed then has no other order than the fallback's.
    pub(crate) fn follows_from_the_rows(self) -> bool {
        matches!(self, Self::Weight | Self::Groups | Self::Value)
    }

    /// The failure that an error is, if it may be one of evaluating an expression.
    pub(crate) fn of_evaluation(root: &DataFusionError) -> Option<Self> {
        use ArrowError::{
            ArithmeticOverflow, CastError, ComputeError, DivideByZero, InvalidArgumentError, ParseError,
        };
        match root {
            DataFusionError::ArrowError(cause, _) => matches!(
                **cause,
                ArithmeticOverflow(_)
                    | CastError(_)
                    | ComputeError(_)
                    | DivideByZero
                    | InvalidArgumentError(_)
                    | ParseError(_)
            )
            .then_some(Self::Value),
            DataFusionError::Execution(_) => Some(Self::Function),
            _ => None,
        }
    }
}

/// A failure that this crate raises itself.
#[derive(Debug)]
struct Raised {
    failure: Failure,
    message: &'static str,
}

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "random_join: {}", self.message)
    }
}

impl Error for Raised {}
