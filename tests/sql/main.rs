//! Tests through SQL and the public API. They are one binary, since each takes long to link.

mod differential;
mod draws;
mod encodings;
mod estimates;
mod files;
mod filters;
mod growth;
mod guards;
mod hosts;
mod keys;
mod layers;
mod limits;
mod narrow;
mod order;
mod reuse;
mod rewrite;
mod seeds;
mod shapes;
mod shards;
mod shared_build;
mod shuffles;
mod slt;
mod statements;
mod support;
