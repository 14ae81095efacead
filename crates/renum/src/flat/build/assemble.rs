//! Lays out a whole join, component by component.

use super::builder::Builder;
use super::gyo::cores;
use crate::flat::layout::{Component, Layout};
use crate::join::Outputs;
use crate::support::Word;
use crate::{Error, Join, Result, Workers};

impl<W: Word> Layout<W> {
    /// Fails with [`Error::TooManySlots`] if `W` is too narrow.
    pub(crate) fn new(join: &Join, workers: &Workers) -> Result<Self> {
        Self::assembled(join, true, workers)
    }

    /// As [`Self::new`]. Unless it `refines`, each component keeps its first slots.
    pub(crate) fn assembled(join: &Join, refines: bool, workers: &Workers) -> Result<Self> {
        let mut builder = Builder::new(join, workers);
        let mut components = Vec::new();
        if join.free_atoms().all(|(_, atom)| atom.table.rows() > 0) {
            for core in cores(join) {
                let (component, enough) = builder.component(&core)?;
                components.push(if refines { builder.refined(component, &core, enough)? } else { component });
            }
        }
        let strata_columns = join.strata_variables().len();
        let mut layout = Self { components, slots: W::ZERO, outputs: Outputs::of(join), strata_columns };
        if refines
            && layout.components.len() > 1
            && layout.components.iter().all(|component| component.slots > W::ZERO)
        {
            layout.materialise_sparse_components(workers)?;
        }
        layout.slots = layout.components.iter().map(Component::radix).reduce(W::times).unwrap_or(W::ZERO);
        if layout.slots >= W::SLOT_LIMIT {
            return Err(Error::TooManySlots);
        }
        Ok(layout)
    }
}
