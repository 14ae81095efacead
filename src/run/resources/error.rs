//! Why a stage stopped early, and how DataFusion is told.

use std::fmt;
use std::ops::Range;

use arrow::error::ArrowError;
use datafusion::common::{exec_datafusion_err, human_readable_size, resources_datafusion_err};
use datafusion::error::DataFusionError;

use crate::support::arrays::is_overflow;

/// Why a stage stopped. An error of the core stays as it is, so that a lack of memory can be met with advice.
#[derive(Debug)]
pub(crate) enum RunError {
    Core(renum::Error),
    Engine(DataFusionError),
}

impl RunError {
    pub(crate) fn is_lack_of_memory(&self) -> bool {
        matches!(self, Self::Core(renum::Error::OutOfMemory { .. }))
    }

    /// Whether there were too many bytes for an array's offsets, or values for its dictionary's keys.
    fn is_overflow(&self) -> bool {
        matches!(self, Self::Engine(DataFusionError::ArrowError(error, _)) if is_overflow(error))
    }
}

/// Ends an operator before its first row, because another plan must run. It has the number of that plan.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SwitchPlan(pub usize);

impl SwitchPlan {
    /// The signal of a join that cannot scatter its rows. No pilot predicate has this number.
    pub(crate) const UNSCATTERED: Self = Self(usize::MAX);

    /// The signal of shards that cannot leave their fingerprints in files.
    pub(crate) const ALL_FINGERPRINTS: Self = Self(usize::MAX - 1);

    /// The signal that `error` carries, if any.
    pub(crate) fn of(error: &DataFusionError) -> Option<Self> {
        let DataFusionError::External(cause) = error.find_root() else {
            return None;
        };
        cause.downcast_ref().copied()
    }
}

impl fmt::Display for SwitchPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "random_join: the query needs another plan")
    }
}

impl std::error::Error for SwitchPlan {}

impl From<SwitchPlan> for RunError {
    fn from(signal: SwitchPlan) -> Self {
        Self::Engine(signal.into())
    }
}

impl From<SwitchPlan> for DataFusionError {
    fn from(signal: SwitchPlan) -> Self {
        Self::External(Box::new(signal))
    }
}

pub(crate) type RunResult<T> = Result<T, RunError>;

impl From<renum::Error> for RunError {
    fn from(error: renum::Error) -> Self {
        Self::Core(error)
    }
}

impl From<DataFusionError> for RunError {
    fn from(error: DataFusionError) -> Self {
        Self::Engine(error)
    }
}

impl From<ArrowError> for RunError {
    fn from(error: ArrowError) -> Self {
        Self::Engine(error.into())
    }
}

impl From<RunError> for DataFusionError {
    fn from(error: RunError) -> Self {
        match error {
            RunError::Engine(error) => error,
            RunError::Core(renum::Error::OutOfMemory { bytes }) => resources_datafusion_err!(
                "random_join keeps its inputs and their indexes in memory, and the memory pool refused {} more; \
                 raise the memory limit, or filter the inputs or select fewer columns",
                human_readable_size(bytes)
            ),
            RunError::Core(renum::Error::TooManySlots) => exec_datafusion_err!(
                "random_join: the join may have 2^126 rows or more, which is too many to number; \
                 check with EXPLAIN that no key is missing"
            ),
            RunError::Core(error @ (renum::Error::Cancelled | renum::Error::TermsTooCostly)) => {
                exec_datafusion_err!("random_join: {error}")
            }
        }
    }
}

/// The result of work that there is a way round: `None` if memory was refused.
pub(crate) fn unless_out_of_memory<T>(result: RunResult<T>) -> RunResult<Option<T>> {
    match result {
        Err(error) if error.is_lack_of_memory() => Ok(None),
        other => other.map(Some),
    }
}

/// What `make` gives for `rows`: one thing, or as many as it takes for each column to fit an array of its type.
pub(crate) fn split_on_overflow<T>(
    rows: Range<usize>,
    make: &impl Fn(Range<usize>) -> RunResult<T>,
) -> RunResult<Vec<T>> {
    match make(rows.clone()) {
        Err(error) if error.is_overflow() && rows.len() > 1 => {
            let middle = rows.start + rows.len() / 2;
            let mut made = split_on_overflow(rows.start..middle, make)?;
            made.extend(split_on_overflow(middle..rows.end, make)?);
            Ok(made)
        }
        made => Ok(vec![made?]),
    }
}
