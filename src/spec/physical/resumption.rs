//! What the operator that reaches a far offset shares with the joins below it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use renum::Timetable;

/// The timetable of each join or shard, by its seed. There is none where a slot may give no row.
pub(crate) type Timetables = Mutex<HashMap<u64, Option<Timetable>>>;

/// A join's part in the two runs that reach an offset. Such a join has a seed, so all executions of its plan write the
/// same values here.
#[derive(Debug, Clone)]
pub(crate) enum Resumption {
    /// In the first run the join leaves its timetable here.
    Survey(Arc<Timetables>),
    /// In the second run it gives only the rows that arrive after this time.
    Start(Arc<Mutex<f64>>),
}
