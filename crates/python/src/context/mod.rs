//! Exports the library to a context of datafusion-python, through `datafusion-ffi`.
//!
//! The host has its own copies of DataFusion and tokio, and little of its session crosses the FFI. So
//! a call is planned and run in a *guest* session of this library, whose tables are the host's:
//!
//! ```text
//!  host                             guest
//!  calls the function   -------->   finds the inputs in the host's catalog      (catalog)
//!  scans its table      -------->   plans the join, with the host's scans       (call)
//!  polls the stream     -------->   runs it, while the host's thread reads      (guest_exec, host_scan)
//! ```

mod call;
mod catalog;
mod exports;
mod guest;
mod guest_exec;
mod hidden;
mod host_scan;
mod leaf;
mod shuffle;
mod statement;

pub(crate) use exports::{Extension, handover, hidden_queries, plan_checked};
pub(crate) use shuffle::FUNCTION as QUERY_FUNCTION;
