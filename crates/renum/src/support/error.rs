//! The ways in which work on a well-formed join can stop.

use std::fmt;

/// Why an index or an order could not be completed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Error {
    /// The caller raised the cancellation flag.
    Cancelled,
    /// The [delta joins](crate::DeltaJoins) of a join would cost more than laying it out anew.
    TermsTooCostly,
    /// The [`Budget`](crate::Budget) refused an allocation that the work cannot do without.
    OutOfMemory {
        /// The size of the refused allocation.
        bytes: usize,
    },
    /// The join's bound is 2^126 or more.
    TooManySlots,
}

/// The result of work that can be cancelled or run out of room.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TermsTooCostly => write!(f, "its new rows are too costly to keep apart"),
            Self::Cancelled => write!(f, "the work was cancelled"),
            Self::OutOfMemory { bytes } => write!(f, "no room for {bytes} more bytes"),
            Self::TooManySlots => write!(f, "the join needs 2^126 slots or more"),
        }
    }
}

impl std::error::Error for Error {}
