//! Makes the tree of sampling operators for a request. `builder` lists the rules, one for each way to draw.

mod branches;
mod builder;
mod calls;
mod computed;
mod designs;
mod keep_order;
mod queries;
mod sample;
mod sharing;
mod slices;

pub(super) use builder::build;
pub(super) use sample::Sample;
