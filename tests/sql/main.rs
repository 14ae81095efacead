//! Tests through SQL and the public API. They are one binary, since each takes long to link.

mod differential;
mod hosts;
mod keys;
mod order;
mod slt;
mod support;
