//! Which shards need a row, by `HyperCube` partitioning.
//!
//! A shard is a point in a grid with one dimension for each variable and one for each input. A row
//! fixes, by a hash, its coordinates for its own variables and for its own input, and goes to every
//! shard that has those. The rows of a result fix all coordinates, so they meet in exactly one shard.
//!
//! The equalities of a link put the child's variables on the dimensions of its parent's. Under an outer, semi or anti join a row
//! must meet all of its matches in one shard. So such a child fixes no other dimension, and is copied along those.

use arrow::datatypes::DataType;
use renum::Relation;

use crate::costs::order::SHARD_COUNTS_TRIED;
use crate::spec::PhysicalJoin;

#[derive(Debug, Clone)]
pub(crate) struct Grid {
    /// The length of each dimension: the variables, then the inputs.
    shares: Vec<usize>,
    /// By input: the dimensions that its rows fix.
    fixed: Vec<Vec<usize>>,
}

impl Grid {
    /// The grid of at most `shards` shards that gives each the fewest of the inputs' `rows`.
    pub(crate) fn new(join: &PhysicalJoin, rows: &[usize], shards: usize) -> Self {
        Self::best(join, rows, shards, 0)
    }

    /// The best grid for the number of shards in the join's options.
    pub(crate) fn as_asked(join: &PhysicalJoin, rows: &[usize]) -> Self {
        Self::new(join, rows, join.options.shards.unwrap_or(1))
    }

    /// The best grid that splits by whole rows alone, which no repeated key can defeat.
    pub(crate) fn by_rows(join: &PhysicalJoin, rows: &[usize], shards: usize) -> Self {
        Self::best(join, rows, shards, join.variables.len())
    }

    fn best(join: &PhysicalJoin, rows: &[usize], shards: usize, first_dimension: usize) -> Self {
        let variables = join.variables.len();
        let fixed = (0..join.inputs.len()).map(|input| {
            let of_keys = join.inputs[input].keys.iter().filter_map(|key| dimension_of(join, input, key.1));
            of_keys.chain(join.is_required(input).then_some(variables + input)).collect()
        });
        let whole = Self { shares: vec![1; variables + join.inputs.len()], fixed: fixed.collect() };
        let grids = (shards / 2 + 1..=shards)
            .rev()
            .take(SHARD_COUNTS_TRIED)
            .map(|count| whole.times(count, rows, first_dimension));
        grids.min_by(|a, b| a.load(rows).total_cmp(&b.load(rows))).unwrap_or(whole)
    }

    /// Gives each prime factor of `count` to the dimension where it helps most, and then once more
    /// with the others in place.
    fn times(&self, mut count: usize, rows: &[usize], first_dimension: usize) -> Self {
        let (mut grid, mut factors) = (self.clone(), Vec::new());
        while let Some(prime) = (2..=count).find(|&prime| count.is_multiple_of(prime)) {
            factors.insert(0, (prime, first_dimension));
            count /= prime;
        }
        for is_placed in [false, true] {
            for (prime, place) in &mut factors {
                grid.shares[*place] /= if is_placed { *prime } else { 1 };
                *place = grid.best_dimension(rows, first_dimension);
                grid.shares[*place] *= *prime;
            }
        }
        grid
    }

    /// The dimension whose inputs put the most rows on a shard.
    fn best_dimension(&self, rows: &[usize], first_dimension: usize) -> usize {
        let mut cuts = vec![0.0_f64; self.shares.len()];
        for (dimensions, load) in self.fixed.iter().zip(self.loads(rows)) {
            for &dimension in dimensions {
                cuts[dimension] += load;
            }
        }
        let best = (first_dimension..cuts.len()).min_by(|&a, &b| cuts[b].total_cmp(&cuts[a]));
        best.unwrap_or(first_dimension)
    }

    pub(crate) fn shards(&self) -> usize {
        self.shares.iter().product()
    }

    fn loads(&self, rows: &[usize]) -> impl Iterator<Item = f64> {
        let cells = |dimensions: &Vec<usize>| {
            dimensions.iter().map(|&dimension| self.shares[dimension]).product::<usize>()
        };
        self.fixed
            .iter()
            .zip(rows)
            .map(move |(dimensions, &rows)| rows.max(1) as f64 / cells(dimensions) as f64)
    }

    /// How many of each input's `rows` a shard gets, if the hashes spread them evenly.
    pub(crate) fn rows_per_shard(&self, rows: &[usize]) -> impl Iterator<Item = usize> {
        self.loads(rows).map(|load| load.ceil() as usize)
    }

    pub(crate) fn load(&self, rows: &[usize]) -> f64 {
        self.loads(rows).sum()
    }

    /// The length of a dimension, and what a step along it adds to a shard's number.
    pub(crate) fn dimension(&self, dimension: usize) -> (usize, usize) {
        (self.shares[dimension], self.shares[..dimension].iter().product())
    }

    /// The first of the shards that get the same rows of `input` as `shard` does.
    pub(crate) fn cell(&self, input: usize, shard: usize) -> usize {
        let dimensions = self.fixed[input].iter().map(|&dimension| self.dimension(dimension));
        dimensions.map(|(share, stride)| shard / stride % share * stride).sum()
    }
}

/// The dimension that the rows of `input` fix by their values of `variable`, if there is one.
pub(super) fn dimension_of(join: &PhysicalJoin, input: usize, variable: usize) -> Option<usize> {
    // A link's key for a condition on its parent is true or NULL, and would leave all but two cells empty.
    let is_gate = !join.links.is_empty() && join.variables[variable].data_type == DataType::Boolean;
    let own = (join.is_required(input) && !is_gate).then_some(variable);
    let Some(link) = join.link_to(input) else { return own };
    let mut equalities = link.comparisons.iter().filter(|comparison| comparison.relation == Relation::Equal);
    let Some(equal) = equalities.clone().find(|equality| equality.child == variable) else { return own };
    // A row has one coordinate along a dimension, so only the first of its variables that equal one parent's goes there.
    let is_first = equalities.find(|other| other.parent == equal.parent) == Some(equal);
    dimension_of(join, link.parent, equal.parent).filter(|_| is_first).or(own)
}
