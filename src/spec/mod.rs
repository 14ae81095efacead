//! Plain data that the stages share. It imports none of them.
//!
//! A query is described three times, each closer to how it runs:
//!
//! | Description | Made by | Says |
//! |---|---|---|
//! | [`Request`] | `sql`, `rewrite` | These rows, drawn this way |
//! | [`LogicalJoin`] | `plan` | For each join in the plan: its inputs, and how their columns must compare |
//! | [`PhysicalJoin`] | `plan` | Which columns of which child plans are read, encoded and gathered |
//!
//! An input in large [`Files`] leaves its other columns there, and a [`Fetch`] says how drawn rows get them. A
//! [`HashLookup`] says how they are compared with an input that has no place in the join.

mod design;
mod files;
mod join;
pub(crate) mod obstacle;
mod options;
mod physical;
mod picks;
mod provenance;
mod request;
mod settings;
mod slice;

pub(crate) use design::{Design, Strata, Weighting, with_hidden};
pub(crate) use files::{Fetch, Fetched, FileColumn, FilePart, Files, ROW_BITS, RowGroups};
pub(crate) use join::{
    ColumnRef, Comparison, Input, Key, Link, LogicalJoin, hides_floats, is_required, links_above,
};
pub(crate) use obstacle::Obstacle;
pub(crate) use options::{Complaint, MAX_SHARDS, Method, Options, option_names};
pub(crate) use physical::{
    Alternative, ColumnSource, EstimatedColumn, Estimator, Factor, Filter, FingerprintSource, HashLookup,
    JoinProjection, JoinStrata, JoinWeights, LookupColumn, LookupPurpose, LookupStep, PhysicalInput,
    PhysicalJoin, PhysicalScan, PilotPredicate, Resumption, Role, RoundRequest, RowChecks, Statistic, Tail,
    Task, Timetables, Variable,
};
pub(crate) use picks::{PhysicalPicks, PickStep, Picks};
pub(crate) use provenance::Provenance;
pub(crate) use request::{
    Draw, Estimation, NamedInput, Request, Rows, arrival_field, count_schema, drawn_schema,
};
pub(crate) use settings::Settings;
pub(crate) use slice::{Fraction, Slice, time_of};
