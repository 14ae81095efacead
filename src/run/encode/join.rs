//! A join over codes, with its indexes and slots: all that does not depend on the seed.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use renum::{Atom, Bounds, Join, Sampler, Table, Workers};

use super::column::KeyColumn;
use super::domain::{Domain, SharedDomain};
use super::extended::ExtendedDomain;
use super::sorted_runs::SortedRuns;
use crate::run::resources::RunResult;
use crate::spec::{Method, PhysicalJoin};

/// The encoded keys of one input.
pub(crate) struct InputKeys {
    /// The key columns, in the order of the input's keys.
    pub columns: Vec<Arc<KeyColumn>>,
    /// The indexes over those columns.
    pub table: Arc<Table>,
}

/// The inputs under the codes that they share. It collects the indexes that its layouts ask for.
#[derive(Debug)]
pub(crate) struct CodedJoin {
    pub core: Arc<Join>,
    /// The distinct domains, each with the working type of its values.
    pub domains: Vec<(Domain, DataType)>,
    /// By variable, its place among the domains.
    pub domain_numbers: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct IndexedJoin {
    pub sampler: Sampler,
    /// The domain of each variable.
    pub domains: Vec<ExtendedDomain>,
    pub sorted_runs: SortedRuns,
}

/// A domain, with the working type of its values.
type TypedDomain = (SharedDomain, DataType);

/// The columns that share one domain, each once, by the number of its scan and its place there.
type Members<'a> = BTreeMap<(usize, usize), &'a KeyColumn>;

impl CodedJoin {
    pub(crate) fn new(join: &PhysicalJoin, inputs: &[InputKeys], workers: &Workers) -> RunResult<Self> {
        let domain_of: Vec<usize> =
            (0..join.variables.len()).map(|variable| join.domain_of(variable)).collect();
        let mut members = vec![Members::new(); join.variables.len()];
        for (input, keys) in join.inputs.iter().zip(inputs) {
            for (&(column, variable), key) in input.keys.iter().zip(&keys.columns) {
                members[domain_of[variable]].insert((input.scan, column), key);
            }
        }
        let (shared, numbers) = share_domains(join, &members, workers)?;
        let domain_numbers: Vec<usize> = domain_of.iter().map(|&variable| numbers[variable]).collect();

        let mut atoms = Vec::new();
        for (number, (input, keys)) in join.inputs.iter().zip(inputs).enumerate() {
            let mut atom = Atom::new(Arc::clone(&keys.table), input.variables(), join.needs_rows(number));
            for (mapping, &(column, variable)) in atom.mappings.iter_mut().zip(&input.keys) {
                let rank = members[domain_of[variable]].range(..(input.scan, column)).count();
                mapping.clone_from(&shared[domain_numbers[variable]].0.mappings[rank]);
            }
            atoms.push(atom);
        }
        let mut core = Join::new(atoms).linked(join.links.clone()).repeatable(join.options.seed.is_some());
        if let Some(strata) = join.strata.as_ref() {
            core = core.grouped(strata.input, strata.variables.clone());
        }
        if let Some(unequal) = join.tightening() {
            core = core.tightened(unequal.to_vec());
        }
        let domains = shared.into_iter().map(|(shared, working)| (shared.domain, working)).collect();
        Ok(Self { core: Arc::new(core), domains, domain_numbers })
    }

    pub(crate) fn lay_out(&self, method: Method, workers: &Workers) -> RunResult<IndexedJoin> {
        let sampler = match method {
            Method::Auto => Sampler::auto(&self.core, workers)?,
            Method::Flat => Sampler::flat(&self.core, workers)?,
            Method::Tree => Sampler::tree(&self.core, Bounds::Skeleton, workers)?,
        };
        let domain = |&number: &usize| ExtendedDomain::new(self.domains[number].0.clone(), Vec::new());
        let domains = self.domain_numbers.iter().map(domain).collect();
        Ok(IndexedJoin { sampler, domains, sorted_runs: SortedRuns::default() })
    }
}

/// The domains, and the place of the one for each variable's `members`. In a self-join several
/// variables have the same columns. One merge for all of them gives the same mappings, and so the same indexes.
fn share_domains(
    join: &PhysicalJoin,
    members: &[Members<'_>],
    workers: &Workers,
) -> RunResult<(Vec<TypedDomain>, Vec<usize>)> {
    let identity = |variable: usize| {
        (members[variable].keys().collect::<Vec<_>>(), join.variables[variable].working_type())
    };
    let distinct: BTreeMap<_, usize> =
        (0..members.len()).map(|variable| (identity(variable), variable)).collect();
    let domains = |variable: usize| members[variable].values().map(|column| &column.domain);
    let jobs = distinct.values().map(|&variable| (domains(variable).map(Domain::len).sum(), variable));
    let merged = workers.map_jobs(jobs.collect(), |variable, workers| -> RunResult<_> {
        let (rows, working) =
            (members[variable].values().map(|column| column.rows).sum(), identity(variable).1);
        Ok((SharedDomain::of(&domains(variable).collect::<Vec<_>>(), rows, &working, workers)?, working))
    })?;
    Ok((merged, (0..members.len()).map(|variable| distinct.range(..identity(variable)).count()).collect()))
}
