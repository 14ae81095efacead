//! Why a stage stopped early, and how DataFusion is told.

use std::fmt;
use std::ops::Range;

use arrow::error::ArrowError;
use datafusion::common::{exec_datafusion_err, human_readable_size, resources_datafusion_err};
use datafusion::error::DataFusionError;

use crate::support::arrays::is_overflow;

/// An error of the core stays as it is, so that a lack of memory can be met with advice.
#[derive(Debug)]
pub(crate) enum Stop {
    Core(renum::Error),
    Engine(DataFusionError),
}

impl Stop {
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
pub(crate) struct Detour(pub usize);

impl Detour {
    /// That of a join which cannot scatter its rows. No plan of a join's own has this number.
    pub(crate) const UNSCATTERED: Self = Self(usize::MAX);

    /// The detour that `error` asks for, if it is one.
    pub(crate) fn of(error: &DataFusionError) -> Option<Self> {
        let DataFusionError::External(cause) = error.find_root() else {
            return None;
        };
        cause.downcast_ref().copied()
    }
}

impl fmt::Display for Detour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "random_join: the query needs another plan")
    }
}

impl std::error::Error for Detour {}

impl From<Detour> for Stop {
    fn from(detour: Detour) -> Self {
        Self::Engine(detour.into())
    }
}

impl From<Detour> for DataFusionError {
    fn from(detour: Detour) -> Self {
        Self::External(Box::new(detour))
    }
}

pub(crate) type Outcome<T> = Result<T, Stop>;

impl From<renum::Error> for Stop {
    fn from(error: renum::Error) -> Self {
        Self::Core(error)
    }
}

impl From<DataFusionError> for Stop {
    fn from(error: DataFusionError) -> Self {
        Self::Engine(error)
    }
}

impl From<ArrowError> for Stop {
    fn from(error: ArrowError) -> Self {
        Self::Engine(error.into())
    }
}

impl From<Stop> for DataFusionError {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Engine(error) => error,
            Stop::Core(renum::Error::OutOfMemory { bytes }) => resources_datafusion_err!(
                "random_join keeps its inputs and their indexes in memory, and the memory pool refused {} more; \
                 raise the memory limit, or filter the inputs or select fewer columns",
                human_readable_size(bytes)
            ),
            Stop::Core(renum::Error::TooManySlots) => exec_datafusion_err!(
                "random_join: the join may have 2^126 rows or more, which is too many to number; \
                 check with EXPLAIN that no key is missing"
            ),
            Stop::Core(error @ (renum::Error::Cancelled | renum::Error::TermsTooCostly)) => {
                exec_datafusion_err!("random_join: {error}")
            }
        }
    }
}

/// For work that there is a way round: `None` if memory was refused.
pub(crate) fn unless_out_of_memory<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(stop) if stop.is_lack_of_memory() => Ok(None),
        other => other.map(Some),
    }
}

/// What `make` gives for `rows`: one thing, or as many as it takes for each column to fit an array of its type.
pub(crate) fn halving<T>(rows: Range<usize>, make: &impl Fn(Range<usize>) -> Outcome<T>) -> Outcome<Vec<T>> {
    match make(rows.clone()) {
        Err(stop) if stop.is_overflow() && rows.len() > 1 => {
            let middle = rows.start + rows.len() / 2;
            let mut made = halving(rows.start..middle, make)?;
            made.extend(halving(middle..rows.end, make)?);
            Ok(made)
        }
        made => Ok(vec![made?]),
    }
}
