//! Large files, of which the keys are read first and the other columns only for the rows that are drawn.
//!
//! What counts as large follows the memory limit, so under a small one these files can be small too.

mod changes;
mod fairness;
mod late;
mod layouts;
mod requests;
mod store;
