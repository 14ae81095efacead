//! What all methods share in drawing an order: its choices, the permutation, arrival times, and the stream of rows.

mod arrival_clock;
mod lineup;
mod permutation;
mod shuffle;
mod stream;
mod timetable;
mod tuning;

pub(crate) use arrival_clock::ArrivalClock;
pub use lineup::Lineup;
pub(crate) use permutation::{Permutation, SHUFFLED};
pub use shuffle::Shuffle;
pub(crate) use stream::{Method, TASK_ROWS};
pub use stream::{Order, Progress};
pub use timetable::Timetable;
pub use tuning::{Intervals, Share, Strategy, Tuning};
