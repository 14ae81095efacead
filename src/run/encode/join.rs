//! A join over codes, with its indexes and slots: all that does not depend on the seed.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use renum::{Atom, Bounds, Join, Sampler, Table, Workers};

use super::column::KeyColumn;
use super::domain::{Domain, SharedDomain};
use super::extended::ExtendedDomain;
use crate::run::resources::Outcome;
use crate::spec::{Method, Recipe};

/// The encoded keys of one input.
pub(crate) struct InputKeys {
    /// In the order of the input's keys.
    pub columns: Vec<Arc<KeyColumn>>,
    /// Over those columns.
    pub table: Arc<Table>,
}

/// The inputs under the codes that they share. It collects the indexes that its layouts ask for.
#[derive(Debug)]
pub(crate) struct CodedJoin {
    pub join: Arc<Join>,
    /// Each with the working type of its values.
    pub domains: Vec<(Domain, DataType)>,
    /// By variable, its place among the domains.
    pub domain_numbers: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct IndexedJoin {
    pub sampler: Sampler,
    /// By variable.
    pub domains: Vec<ExtendedDomain>,
}

/// With the working type of its values.
type TypedDomain = (SharedDomain, DataType);

/// The columns that share one domain, each once, by the number of its scan and its place there.
type Members<'a> = BTreeMap<(usize, usize), &'a KeyColumn>;

impl CodedJoin {
    pub(crate) fn new(recipe: &Recipe, inputs: &[InputKeys], workers: &Workers) -> Outcome<Self> {
        let domain_of: Vec<usize> = (0..recipe.variables.len()).map(|own| recipe.domain_of(own)).collect();
        let mut members = vec![Members::new(); recipe.variables.len()];
        for (input, own) in recipe.inputs.iter().zip(inputs) {
            for (&(column, variable), key) in input.keys.iter().zip(&own.columns) {
                members[domain_of[variable]].insert((input.scan, column), key);
            }
        }
        let (shared, numbers) = share_domains(recipe, &members, workers)?;
        let domain_numbers: Vec<usize> = domain_of.iter().map(|&own| numbers[own]).collect();

        let mut atoms = Vec::new();
        for (number, (input, own)) in recipe.inputs.iter().zip(inputs).enumerate() {
            let mut atom = Atom::new(Arc::clone(&own.table), input.variables(), recipe.needs_rows(number));
            for (mapping, &(column, variable)) in atom.mappings.iter_mut().zip(&input.keys) {
                let rank = members[domain_of[variable]].range(..(input.scan, column)).count();
                mapping.clone_from(&shared[domain_numbers[variable]].0.mappings[rank]);
            }
            atoms.push(atom);
        }
        let mut join =
            Join::new(atoms).linked(recipe.links.clone()).repeatable(recipe.options.seed.is_some());
        if let Some(grouping) = recipe.grouping() {
            join = join.grouped(grouping.input, grouping.variables.clone());
        }
        let domains = shared.into_iter().map(|(shared, working)| (shared.domain, working)).collect();
        Ok(Self { join: Arc::new(join), domains, domain_numbers })
    }

    pub(crate) fn lay_out(&self, method: Method, workers: &Workers) -> Outcome<IndexedJoin> {
        let sampler = match method {
            Method::Auto => Sampler::auto(&self.join, workers)?,
            Method::Flat => Sampler::flat(&self.join, workers)?,
            Method::Tree => Sampler::tree(&self.join, Bounds::Skeleton, workers)?,
        };
        let domain = |&number: &usize| ExtendedDomain::new(self.domains[number].0.clone(), Vec::new());
        Ok(IndexedJoin { sampler, domains: self.domain_numbers.iter().map(domain).collect() })
    }
}

/// The domains, and the place of the one for each variable's `members`. In a self-join several
/// variables have the same columns. One merge for all of them gives the same mappings, and so the same indexes.
fn share_domains(
    recipe: &Recipe,
    members: &[Members<'_>],
    workers: &Workers,
) -> Outcome<(Vec<TypedDomain>, Vec<usize>)> {
    let identity = |variable: usize| {
        (members[variable].keys().collect::<Vec<_>>(), recipe.variables[variable].working_type())
    };
    let distinct: BTreeMap<_, usize> =
        (0..members.len()).map(|variable| (identity(variable), variable)).collect();
    let domains = |variable: usize| members[variable].values().map(|column| &column.domain);
    let jobs = distinct.values().map(|&variable| (domains(variable).map(Domain::len).sum(), variable));
    let merged = workers.map_jobs(jobs.collect(), |variable, workers| -> Outcome<_> {
        let (rows, working) =
            (members[variable].values().map(|column| column.rows).sum(), identity(variable).1);
        Ok((SharedDomain::of(&domains(variable).collect::<Vec<_>>(), rows, &working, workers)?, working))
    })?;
    Ok((merged, (0..members.len()).map(|variable| distinct.range(..identity(variable)).count()).collect()))
}
