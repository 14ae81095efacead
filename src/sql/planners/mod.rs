//! The `RelationPlanner`s, which see a `FROM` clause before DataFusion plans it and loses some of its syntax.

mod calls;
mod sorts;
mod tablesample;

pub(crate) use calls::CallPlanner;
pub(crate) use sorts::DropSorts;
pub(crate) use tablesample::SamplePlanner;
