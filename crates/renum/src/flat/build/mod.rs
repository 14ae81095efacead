//! Computes a layout: the GYO reduction, spanning trees for what is cyclic, and further attempts if that is sparse.
//!
//! Without a seed, the largest atom is left unsorted if no other shares its table and the slots can be laid out row by
//! row of it, with few of them empty. The fact table of a foreign-key join is such an atom.

mod assemble;
mod builder;
mod gyo;
mod materialise;
mod product;
mod refine;
mod semi_join;
mod spanning_tree;
mod sparseness;

pub(crate) use gyo::{EarShape, cores, has_cyclic_component_among_several};
