//! Semi-join reduction: takes the tuples that can be in no row of a partition out of a core's indexes.
//!
//! A code is *dead* if some member that has its variable lacks it. Dropping its tuples is a semi-join, and may kill
//! more.
//!
//! Partitions separate heavy codes from light ones, as degree ordering does in triangle counting. The live codes of all
//! variables are put in one order, by their *degrees*. Of some variables that all meet in members, one comes first in
//! each row, and is its *pivot*. In the partition of a pivot, the other variables have later codes. Few of a code's
//! neighbours are later: a hub has few neighbours that are larger hubs, and other codes have few at all.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::costs::order::{MAX_SEMI_JOIN_ROUNDS, SEMI_JOIN_TUPLES_PER_DROP};
use crate::flat::layout::{Member, Node};
use crate::index::Shared;
use crate::join::VariableSet;
use crate::support::{Word, address_of};
use crate::{Buffer, Error, Index, Result, Workers};

/// Stands for the rows in which `variable` comes before the others of a `clique`, any two of which are in one member.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pivot {
    pub variable: usize,
    pub clique: VariableSet,
}

/// The degrees of a core's live codes, and the indexes that have been reduced by them.
pub(super) struct SemiJoinReducer {
    /// For each code of a variable, the mean number of tuples that a member has for it, or 0 if it is dead.
    /// Variables that have the same degrees share one buffer.
    degrees: BTreeMap<usize, Shared>,
    /// Whether many tuples have a dead code.
    pub drops_many: bool,
    /// The reduced indexes, by the addresses of what they were computed from.
    subsets: HashMap<Vec<usize>, Arc<Index>>,
}

impl SemiJoinReducer {
    /// `domains` has a number above the codes of each variable.
    pub(super) fn new<W: Word>(members: &[Member<W>], domains: &[u64], workers: &Workers) -> Result<Self> {
        let mut reducer = Self { degrees: BTreeMap::new(), drops_many: false, subsets: HashMap::new() };
        for _ in 0..MAX_SEMI_JOIN_ROUNDS {
            if !reducer.round(members, domains, workers)? {
                break;
            }
            reducer.drops_many = true;
        }
        Ok(reducer)
    }

    /// Counts the degrees among the live tuples, and tells whether that kills many of them.
    fn round<W: Word>(&mut self, members: &[Member<W>], domains: &[u64], workers: &Workers) -> Result<bool> {
        let cache_key = |Member { primary, .. }: &Member<W>| {
            let mut cache_key = self.cache_key(&primary.index, &primary.variables);
            cache_key.push(primary.sizes.address());
            cache_key
        };
        let distinct: BTreeMap<_, _> =
            members.iter().map(|member| (cache_key(member), &member.primary)).collect();
        let counted = workers.map(distinct, |(cache_key, primary)| {
            Ok::<_, Error>((cache_key, self.count(primary, domains, workers)?))
        })?;
        let counted: HashMap<_, _> = counted.into_iter().collect();
        let mut by_variable = BTreeMap::<usize, Vec<&Buffer<u32>>>::new();
        for member in members {
            for (&variable, counts) in member.primary.variables.iter().zip(&counted[&cache_key(member)]) {
                by_variable.entry(variable).or_default().push(counts);
            }
        }

        let mut kills_many = false;
        self.degrees.clear();
        for (variable, counts) in by_variable {
            let degrees = mean_degrees(&counts, domains[variable] as usize, workers)?;
            kills_many |= counts.iter().any(|counts| loses_many(counts, &degrees));
            let twin = self.degrees.values().find(|other| other[..] == degrees[..]).cloned();
            self.degrees.insert(variable, twin.unwrap_or_else(|| Arc::new(degrees)));
        }
        Ok(kills_many)
    }

    /// For each column of `primary`, the live tuples that have each code.
    fn count<W: Word>(
        &self,
        primary: &Node<W>,
        domains: &[u64],
        workers: &Workers,
    ) -> Result<Vec<Buffer<u32>>> {
        let known = self.columns(&primary.index, &primary.variables);
        let is_live = |tuple: usize| {
            primary.sizes.of(tuple as u32) > W::ZERO && known.iter().all(|column| column.is_live(tuple))
        };
        let mut all = Vec::new();
        for (column, &variable) in primary.variables.iter().enumerate() {
            let (codes, mut counts) =
                (primary.index.column(column), workers.buffer(domains[variable] as usize)?);
            for tuples in workers.split(codes.len(), 1 << 16) {
                workers.check()?;
                tuples.for_each(|tuple| counts[codes[tuple] as usize] += u32::from(is_live(tuple)));
            }
            all.push(counts);
        }
        Ok(all)
    }

    /// Those tuples of `index` that can be in a row with this `pivot`, or in any. Its columns have these `variables`.
    pub(super) fn subset(
        &mut self,
        index: Arc<Index>,
        variables: &[usize],
        pivot: Option<Pivot>,
        workers: &Workers,
    ) -> Result<Arc<Index>> {
        // The column of the pivot, each column that must be later, and whether its variable is the later one in a tie.
        let mut pairs = Vec::new();
        if let Some(Pivot { variable: pivot, clique }) = pivot
            && let Some(first) = variables.iter().position(|&variable| variable == pivot)
        {
            let others = variables
                .iter()
                .enumerate()
                .filter(|&(_, &variable)| variable != pivot && clique >> variable & 1 == 1);
            pairs.extend(others.map(|(column, &variable)| (first, column, variable > pivot)));
        }
        if pairs.is_empty() && !self.drops_many {
            return Ok(index);
        }
        let mut cache_key = self.cache_key(&index, variables);
        cache_key.push(index.starts().map_or(0, address_of));
        cache_key
            .extend(pairs.iter().flat_map(|&(first, later, wins_ties)| [first, later, wins_ties.into()]));
        if let Some(known) = self.subsets.get(&cache_key) {
            return Ok(Arc::clone(known));
        }
        let columns = self.columns(&index, variables);
        let is_in_order = |tuple: usize, &(first, later, wins_ties): &(usize, usize, bool)| {
            columns[first].rank(tuple) < columns[later].rank(tuple) + u64::from(wins_ties)
        };
        let is_kept = |tuple: usize| {
            let is_live = columns.iter().fold(true, |all, column| all & column.is_live(tuple));
            pairs.iter().fold(is_live, |all, pair| all & is_in_order(tuple, pair))
        };
        let mut subset = index.subset(is_kept, workers)?;
        self.subsets.values().for_each(|other| subset.share_tuples(other));
        Ok(Arc::clone(self.subsets.entry(cache_key).or_insert(Arc::new(subset))))
    }

    /// Those columns of `index` whose `variables` have degrees.
    fn columns<'a>(&'a self, index: &'a Index, variables: &[usize]) -> Vec<Ranked<'a>> {
        let ranked = |(column, variable)| {
            Some(Ranked { codes: index.column(column), degrees: self.degrees.get(variable)? })
        };
        variables.iter().enumerate().filter_map(ranked).collect()
    }

    fn cache_key(&self, index: &Index, variables: &[usize]) -> Vec<usize> {
        let addresses = |(column, variable)| {
            [address_of(index.shared_column(column)), self.degrees.get(variable).map_or(0, address_of)]
        };
        [variables.len()].into_iter().chain(variables.iter().enumerate().flat_map(addresses)).collect()
    }
}

/// A column of an index, and the degrees of its variable.
struct Ranked<'a> {
    codes: &'a [u32],
    degrees: &'a [u32],
}

impl Ranked<'_> {
    #[inline]
    fn is_live(&self, tuple: usize) -> bool {
        self.rank(tuple) >> u32::BITS > 0
    }

    /// The place of a tuple's code in the order by degree. Codes of equal degree go by their numbers.
    #[inline]
    fn rank(&self, tuple: usize) -> u64 {
        let code = self.codes[tuple];
        u64::from(self.degrees.get(code as usize).copied().unwrap_or(0)) << u32::BITS | u64::from(code)
    }
}

/// The mean of some members' `counts` for each code below `domain`, or 0 if one of them is.
fn mean_degrees(counts: &[&Buffer<u32>], domain: usize, workers: &Workers) -> Result<Buffer<u32>> {
    let mut degrees = workers.buffer(domain)?;
    workers.fill(&mut degrees, |first, degrees| {
        for (code, degree) in (first..).zip(degrees) {
            let by_member = counts.iter().map(|counts| u64::from(counts.get(code).copied().unwrap_or(0)));
            let (sum, least) =
                by_member.fold((0, u64::MAX), |(sum, least), count| (sum + count, least.min(count)));
            *degree = if least == 0 { 0 } else { (sum / counts.len() as u64) as u32 };
        }
    })?;
    Ok(degrees)
}

/// Whether many of the tuples that a member `counts` have a dead code.
fn loses_many(counts: &[u32], degrees: &[u32]) -> bool {
    let all: u64 = counts.iter().map(|&count| u64::from(count)).sum();
    let live: u64 =
        counts.iter().zip(degrees).map(|(&count, &degree)| u64::from(count) * u64::from(degree > 0)).sum();
    (all - live) * SEMI_JOIN_TUPLES_PER_DROP > all
}
