//! The edges of an undirected graph, stored in both directions, have the same index in both orders of their columns.
//!
//! That is a fact about codes, so it holds whatever values those of each column stand for.

use super::tuples::Index;
use crate::{Error, Result, Workers, vectorised};

/// The tuples whose mirror images are looked up before all are hashed.
const SAMPLES: usize = 16;

impl Index {
    /// The index over its two columns in the other order, if that has the same tuples. It lists no rows.
    pub(super) fn mirrored(&self, workers: &Workers) -> Result<Option<Self>> {
        let is_symmetric = self.columns.len() == 2
            && self.is_searchable()
            && self.looks_symmetric()
            && self.is_symmetric(workers)?;
        Ok(is_symmetric.then(|| Self { rows: None, in_place: false, ..self.clone() }))
    }

    fn looks_symmetric(&self) -> bool {
        let has_image = |tuple: usize| !self.range(2, |column| self.columns[1 - column][tuple]).is_empty();
        let len = self.len as usize;
        (0..len).step_by(len / SAMPLES + 1).all(has_image)
    }

    /// Each row adds a hash of its pair of codes to a sum if they ascend, and takes it off if they descend. The hash has a random
    /// key, so a table that is not symmetric makes the sum zero only by chance, about as seldom as two fingerprints collide.
    fn is_symmetric(&self, workers: &Workers) -> Result<bool> {
        let key: [u64; 2] = rand::random();
        let term = |a: u32, b: u32| {
            let pair = u64::from(a.min(b)) << u32::BITS | u64::from(a.max(b));
            let mut hash = (pair ^ key[0]).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            hash = (hash ^ (hash >> 32)).wrapping_add(key[1]).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            hash = (hash ^ (hash >> 29)).wrapping_mul(0x94d0_49bb_1331_11eb);
            hash ^= hash >> 32;
            (if a < b { hash } else { 0 }).wrapping_sub(if a > b { hash } else { 0 })
        };
        let sums = workers.map(workers.split(self.len as usize, 1 << 18), |tuples| {
            let pairs = self.columns[0][tuples.clone()].iter().zip(&self.columns[1][tuples.clone()]);
            let terms = pairs.map(|(&a, &b)| term(a, b));
            Ok::<_, Error>(vectorised(
                #[inline(always)]
                || match &self.starts {
                    None => terms.fold(0, u64::wrapping_add),
                    Some(starts) => {
                        let runs = starts[tuples.start..].iter().zip(&starts[tuples.start + 1..]);
                        let weighted =
                            terms.zip(runs).map(|(term, (from, to))| term.wrapping_mul((to - from).into()));
                        weighted.fold(0, u64::wrapping_add)
                    }
                },
            ))
        })?;
        Ok(sums.into_iter().fold(0, u64::wrapping_add) == 0)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::super::sort::sort;
    use super::*;

    fn index(edges: &[[u32; 2]], order: [usize; 2]) -> Index {
        let [a, b] = order.map(|end| edges.iter().map(|edge| edge[end]).collect::<Vec<_>>());
        let workers = Workers::unlimited(2);
        sort(&[&a, &b], edges.len() as u32, true, &workers).unwrap().searchable(&workers).unwrap()
    }

    #[test]
    fn only_a_table_with_as_many_rows_each_way_is_mirrored() {
        let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(2));
        for vertices in [40, 1 << 20] {
            let pairs = (0..3000).map(|_| [(); 2].map(|()| rng.random_range(0..vertices)));
            let edges: Vec<_> = pairs.flat_map(|[a, b]| [[a, b], [b, a]]).collect();
            let (mirrored, sorted) =
                (index(&edges, [0, 1]).mirrored(&workers).unwrap().unwrap(), index(&edges, [1, 0]));
            assert!(!mirrored.has_rows());
            assert_eq!([mirrored.column(0), mirrored.column(1)], [sorted.column(0), sorted.column(1)]);
            assert!((0..sorted.len()).all(|tuple| mirrored.run(tuple) == sorted.run(tuple)));
            // A directed cycle leaves each vertex with as many edges in as out.
            for more in [&[[1, 2]][..], &[[1, 2], [2, 3], [3, 1]], &edges[..1]] {
                assert!(index(&[&edges, more].concat(), [0, 1]).mirrored(&workers).unwrap().is_none());
            }
        }
    }
}
