//! A join over codes, with its indexes and slots: all that does not depend on the seed.

use std::collections::BTreeMap;
use std::sync::Arc;

use renum::{Atom, Bounds, Join, Sampler, Table, Workers};

use super::column::KeyColumn;
use super::domain::{Domain, SharedDomain};
use crate::run::resources::Outcome;
use crate::spec::{Method, Recipe};

/// The encoded keys of one input.
pub(crate) struct InputKeys {
    /// In the order of the input's keys.
    pub columns: Vec<Arc<KeyColumn>>,
    /// Over those columns.
    pub table: Arc<Table>,
}

#[derive(Debug)]
pub(crate) struct IndexedJoin {
    pub sampler: Sampler,
    /// By variable.
    pub domains: Vec<Domain>,
    /// Of its indexes, those that were sorted when it was built, and those that its tables had already.
    pub sorted: usize,
    pub reused: usize,
}

/// The columns that share one domain, each once, by the number of its scan and its place there.
type Members<'a> = BTreeMap<(usize, usize), &'a KeyColumn>;

impl IndexedJoin {
    pub(crate) fn new(recipe: &Recipe, inputs: &[InputKeys], workers: &Workers) -> Outcome<Self> {
        let domain_of: Vec<usize> = (0..recipe.variables.len()).map(|own| recipe.domain_of(own)).collect();
        let mut members = vec![Members::new(); recipe.variables.len()];
        for (input, own) in recipe.inputs.iter().zip(inputs) {
            for (&(column, variable), key) in input.keys.iter().zip(&own.columns) {
                members[domain_of[variable]].insert((input.scan, column), key);
            }
        }
        let shared = share_domains(recipe, &members, workers)?;

        let mut atoms = Vec::new();
        for (number, (input, own)) in recipe.inputs.iter().zip(inputs).enumerate() {
            let mut atom = Atom::new(Arc::clone(&own.table), input.variables(), recipe.needs_rows(number));
            for (mapping, &(column, variable)) in atom.mappings.iter_mut().zip(&input.keys) {
                let rank = members[domain_of[variable]].range(..(input.scan, column)).count();
                mapping.clone_from(&shared[domain_of[variable]].mappings[rank]);
            }
            atoms.push(atom);
        }
        let mut join =
            Join::new(atoms).linked(recipe.links.clone()).repeatable(recipe.options.seed.is_some());
        if let Some(grouping) = recipe.grouping() {
            join = join.grouped(grouping.input, grouping.variables.clone());
        }

        let sampler = match recipe.options.method.unwrap_or_default() {
            Method::Auto => Sampler::auto(&join, workers)?,
            Method::Flat => Sampler::flat(&join, workers)?,
            Method::Tree => Sampler::tree(&join, Bounds::Skeleton, workers)?,
        };
        let (sorted, reused) = join.sorted_and_reused();
        Ok(Self {
            sampler,
            domains: domain_of.iter().map(|&own| shared[own].domain.clone()).collect(),
            sorted,
            reused,
        })
    }
}

/// The domain for each variable's `members`. In a self-join several variables have the same columns. One merge for all
/// of them gives the same mappings, and so the same indexes.
fn share_domains(recipe: &Recipe, members: &[Members<'_>], workers: &Workers) -> Outcome<Vec<SharedDomain>> {
    let identity = |variable: usize| {
        (members[variable].keys().collect::<Vec<_>>(), recipe.variables[variable].working_type())
    };
    let distinct: BTreeMap<_, usize> =
        (0..members.len()).map(|variable| (identity(variable), variable)).collect();
    let domains = |variable: usize| members[variable].values().map(|column| &column.domain);
    let jobs = distinct.values().map(|&variable| (domains(variable).map(Domain::len).sum(), variable));
    let merged = workers.map_jobs(jobs.collect(), |variable, workers| {
        let rows = members[variable].values().map(|column| column.rows).sum();
        SharedDomain::of(&domains(variable).collect::<Vec<_>>(), rows, &identity(variable).1, workers)
    })?;
    let merged: BTreeMap<_, _> = distinct.into_keys().zip(merged).collect();
    Ok((0..members.len()).map(|variable| merged[&identity(variable)].clone()).collect())
}
