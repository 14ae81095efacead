//! A join and its lookups as they are executed.

mod design;
mod estimate;
mod join;
mod lookup;
mod projection;
mod resumption;

pub(crate) use design::{Factor, JoinStrata, JoinWeights, RowChecks};
pub(crate) use join::{FingerprintSource, PhysicalInput, PhysicalJoin, PhysicalScan, Role, Task, Variable};
pub(crate) use lookup::{HashLookup, LookupColumn, LookupPurpose, LookupStep};
pub(crate) use projection::{Alternative, ColumnSource, Filter, JoinProjection, PilotPredicate};
pub(crate) use resumption::{Resumption, Timetables};

pub(crate) use estimate::{EstimatedColumn, Estimator, RoundRequest, Statistic, Tail};
