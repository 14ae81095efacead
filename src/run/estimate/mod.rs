//! Estimates the aggregates of each group from its earliest rows, in rounds, until all intervals are narrow.
//!
//! **One round.** A row arrives after an exponential time whose rate is its weight w. Take the k earliest rows of a group, and
//! let t be the time of the next. Given all other rows, a row is among those with the chance p = 1 - exp(-w t). So the sum of
//! x / p over them estimates the group's sum of x without bias, as Horvitz and Thompson do, and the sum of (1 - p) (x / p)^2
//! estimates its variance. That needs no count of the rows, and holds for any shape of join. A group with no next row is exact.
//!
//! **Many rounds** are independent, and are averaged with weights that were fixed before they were drawn. Each is sized from the
//! earlier ones, so the work seldom stops just because an interval happens to look narrow.
//!
//! | Module | Job |
//! |---|---|
//! | `driver` | Runs the rounds, and ends them |
//! | `schedule` | Decides how many rows each group gets next |
//! | `progress` | Holds what the rounds have found |
//! | `groups` | Numbers the groups, and sorts the rows of a round into them |
//! | `sums` | What the rounds have told about one group |
//! | `moments` | The errors of its sums, and the control variates that shrink them |
//! | `intervals` | Makes the value and the interval of each column from that |
//! | `table` | Puts the result together |
//! | `tails` | Tells which values are heavy-tailed |

mod driver;
mod groups;
mod intervals;
mod moments;
mod progress;
mod schedule;
mod sums;
mod table;
mod tails;

pub(crate) use driver::{EstimatePlans, RoundSampler, estimate};
