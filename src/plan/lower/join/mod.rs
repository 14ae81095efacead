//! From a logical join to a physical one: what each input must read, and in which pass.

mod columns;
mod design;
mod gates;
mod identity;
mod lowering;
mod passes;
mod released;
mod scans;
mod variables;

pub(super) use lowering::lower_join;
