//! Everything about a join that does not depend on the seed: codes, indexes and slots.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use arrow::datatypes::DataType;
use renum::{Atom, Bounds, Join, Sampler, Table, Workers};

use super::held::Held;
use super::keys::{Domain, KeyColumn, Mapping, working_type};
use super::memory::Outcome;
use crate::options::Method;
use crate::plan::Recipe;

#[derive(Debug)]
pub(super) struct Prepared {
    pub sampler: Sampler,
    /// By variable.
    pub domains: Vec<Domain>,
}

/// A column of a scan, and the type in which it is a key.
type ColumnId = (usize, usize, DataType);

impl Prepared {
    pub(super) fn new(recipe: &Recipe, held: &[Arc<Held>], workers: &Workers) -> Outcome<Self> {
        let types: Vec<DataType> = recipe.variables.iter().map(|v| working_type(&v.data_type)).collect();
        let ids: Vec<Vec<ColumnId>> = (recipe.inputs.iter())
            .map(|input| {
                input.keys.iter().map(|&(column, v)| (input.scan, column, types[v].clone())).collect()
            })
            .collect();

        let mut columns: HashMap<&ColumnId, Arc<KeyColumn>> = HashMap::new();
        let mut members: Vec<Vec<&ColumnId>> = vec![Vec::new(); types.len()];
        for (input, ids) in recipe.inputs.iter().zip(&ids) {
            for (&(column, variable), id) in input.keys.iter().zip(ids) {
                let encode = || Ok(Arc::new(KeyColumn::new(&held[input.scan], column, &id.2, workers)?));
                once(&mut columns, id, encode)?;
                members[variable].push(id);
            }
        }

        // In a self-join several variables have the same columns. One merge for all of them gives
        // the same mappings, and so the same indexes.
        let mut merges: HashMap<&[&ColumnId], (Domain, Vec<Mapping>)> = HashMap::new();
        for members in &mut members {
            members.sort_unstable();
            members.dedup();
        }
        let mut shared = Vec::new();
        for (members, working) in members.iter().zip(&types) {
            let own: Vec<_> = members.iter().map(|id| Arc::clone(&columns[id])).collect();
            shared.push(once(&mut merges, members, || Domain::merge(&own, working, workers))?);
        }

        let mut tables: HashMap<(usize, &[ColumnId]), Arc<Table>> = HashMap::new();
        let mut atoms = Vec::new();
        for (number, (input, ids)) in recipe.inputs.iter().zip(&ids).enumerate() {
            let codes = ids.iter().map(|id| Arc::clone(&columns[id].codes)).collect();
            let table = || Ok(Arc::new(Table::new(held[input.scan].chunking.rows(), codes)));
            let variables: Vec<usize> = input.keys.iter().map(|&(_, variable)| variable).collect();
            let mapping = |(&variable, id): (&usize, &ColumnId)| {
                shared[variable].1[members[variable].partition_point(|&other| other < id)].clone()
            };
            atoms.push(Atom {
                table: once(&mut tables, (input.scan, ids), table)?,
                mappings: variables.iter().zip(ids).map(mapping).collect(),
                variables,
                needs_rows: recipe.gathers_from(number),
            });
        }
        let join = Join::new(atoms);
        let sampler = match recipe.options.method.unwrap_or_default() {
            Method::Auto => Sampler::auto(&join, workers),
            Method::Flat => Sampler::flat(&join, workers),
            Method::Tree => Sampler::tree(&join, Bounds::Skeleton, workers),
        }?;
        Ok(Self { sampler, domains: shared.into_iter().map(|(domain, _)| domain).collect() })
    }
}

/// The value under `key`, which is made the first time that it is asked for.
fn once<K: Hash + Eq, V: Clone>(
    made: &mut HashMap<K, V>,
    key: K,
    make: impl FnOnce() -> Outcome<V>,
) -> Outcome<V> {
    if let Some(value) = made.get(&key) {
        return Ok(value.clone());
    }
    Ok(made.entry(key).or_insert(make()?).clone())
}
