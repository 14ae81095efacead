//! The paper's worked example, and its Definition 1 at every node of random trees.

use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;

use super::access::Accessor;
use super::bounds::Bounds;
use super::cache::Cache;
use super::rra_tree::{Filters, Node, RraTree, Scratch};
use super::skeleton::Skeleton;
use crate::{Atom, Column, Intervals, Join, Table, Workers};

const BOUNDS: [Bounds; 3] = [Bounds::Agm, Bounds::Covers, Bounds::Skeleton];

fn atom(variables: &[usize], rows: &[Vec<u32>]) -> Atom {
    let column = |c| Arc::new(rows.iter().map(|row| row[c]).collect::<Vec<_>>()) as Arc<dyn Column>;
    let table = Table::new(rows.len() as u32, (0..variables.len()).map(column).collect());
    Atom::new(Arc::new(table), variables.to_vec(), true)
}

fn tree_of(atoms: &[Atom], bounds: Bounds) -> RraTree {
    RraTree::new(&Join::new(atoms.to_vec()), bounds, &Workers::unlimited(1)).unwrap()
}

fn example(bounds: Bounds) -> RraTree {
    let atoms = [
        atom(&[0, 1], &[[1, 2], [2, 3], [3, 4], [4, 1]].map(Vec::from)),
        atom(&[1, 2], &[[1, 3], [3, 4], [4, 4], [4, 1]].map(Vec::from)),
        atom(&[0, 2], &[[2, 4], [3, 1], [3, 4], [4, 2]].map(Vec::from)),
    ];
    tree_of(&atoms, bounds)
}

fn children(tree: &RraTree, node: Node, ranges: &[Range<u32>]) -> Filters {
    let mut children = Filters::default();
    tree.children(node, ranges, &mut Scratch::default(), &mut children);
    children
}

/// The row in a slot and the intervals that its access reports, counted from 1 as in the paper.
fn access(tree: &RraTree, intervals: Intervals, slot: u128) -> (Vec<u32>, Vec<[u128; 2]>) {
    let cache = &mut Cache::new(tree, 0, &Workers::unlimited(1)).unwrap();
    let (mut rows, mut spent) = (tree.outputs.rows(1), Vec::new());
    Accessor { tree, cache, scratch: Scratch::default(), intervals }.access(slot - 1, &mut rows, &mut spent);
    let intervals = spent.iter().filter(|slots| !slots.is_empty()).map(|slots| [slots.start + 1, slots.end]);
    (rows.codes.concat(), intervals.collect())
}

#[test]
fn the_worked_example_has_the_papers_bounds_and_intervals() {
    let tree = example(Bounds::Agm);
    let bounds =
        children(&tree, tree.root.nodes[0], &tree.root.ranges).nodes.iter().map(|n| n.bound).collect();
    assert_eq!((tree.slots(), bounds), (8, vec![2, 1, 1, 2]));
    let rows = (1..=8).map(|slot| access(&tree, Intervals::Points, slot).0).filter(|row| !row.is_empty());
    assert_eq!(rows.collect::<Vec<_>>(), [[2, 3, 4], [3, 4, 1], [3, 4, 4]]);

    assert_eq!(access(&tree, Intervals::Points, 7).1, [[7, 7]]);
    assert_eq!(access(&tree, Intervals::Larger, 7).1, [[7, 8]]);
    assert_eq!(access(&tree, Intervals::Larger, 6).1, [[6, 6]]);
    // The last child's one child, slot 5, is empty too.
    for slot in 5..=8 {
        assert_eq!(access(&tree, Intervals::Merged, slot).1, [[5, 8]]);
    }
    assert_eq!(access(&tree, Intervals::Batched, 3), (vec![3, 4, 1], vec![[5, 8], [3, 3]]));
    assert_eq!(access(&example(Bounds::Covers), Intervals::Larger, 7).1, [[6, 8]]);
}

/// The tuples of each result under a filter and its number of rows, by nested loops.
fn results(tree: &RraTree, atoms: &[Atom], ranges: &[Range<u32>]) -> Vec<(Vec<u32>, u128)> {
    let order = Skeleton::of(&Join::new(atoms.to_vec())).order;
    let mut partial = vec![([None; 6], Vec::new(), 1)];
    for ((atom, index), range) in atoms.iter().zip(tree.primaries()).zip(ranges) {
        let (index, mut extended) = (index.unwrap(), Vec::new());
        for ((codes, tuples, rows), tuple) in partial.iter().flat_map(|p| range.clone().map(move |t| (p, t)))
        {
            let mut codes = *codes;
            let mut columns = order.iter().filter(|v| atom.variables.contains(v)).enumerate();
            let code = |column: usize| index.column(column)[tuple as usize];
            if columns.all(|(column, &v)| *codes[v].get_or_insert(code(column)) == code(column)) {
                extended.push((
                    codes,
                    [&tuples[..], &[tuple]].concat(),
                    rows * index.run(tuple).len() as u128,
                ));
            }
        }
        partial = extended;
    }
    partial.into_iter().map(|(_, tuples, rows)| (tuples, rows)).collect()
}

/// Checks a node and all below it, and returns how many those are.
fn check_definition(tree: &RraTree, atoms: &[Atom], node: Node, ranges: &[Range<u32>]) -> usize {
    let expected = results(tree, atoms, ranges);
    let rows = expected.iter().map(|result| result.1).sum::<u128>();
    assert!(node.bound >= rows, "3(a)");
    if tree.is_leaf(node) {
        let scratch = &mut Scratch::default();
        let found =
            tree.resolve(node, ranges, scratch).map(|tuples| tuples[..atoms.len()].iter().map(|t| t.start));
        assert_eq!(Vec::from_iter(found.map(|tuples| (tuples.collect(), node.bound))), expected, "3(b)");
        return 1;
    }
    let children = children(tree, node, ranges);
    assert!(children.nodes.len() <= 2 * tree.outputs.variables + 1, "4");
    assert!(children.nodes.iter().map(|child| child.bound).sum::<u128>() <= node.bound, "4(d)");
    let (mut below, mut nodes) = (Vec::new(), 1);
    for (&child, ranges) in children.nodes.iter().zip(children.ranges.chunks(tree.width())) {
        assert!(child.bound > 0 && (child.bound <= node.bound / 2 || tree.is_fixed(child)), "4(e)");
        below.extend(results(tree, atoms, ranges));
        nodes += check_definition(tree, atoms, child, ranges);
    }
    below.sort_unstable();
    assert_eq!(below, expected, "4(b) and 4(c)");
    nodes
}

fn random_atoms(rng: &mut StdRng, copies: usize) -> Vec<Atom> {
    let shapes: [&[&[usize]]; 6] = [
        &[&[0, 1], &[1, 2], &[0, 2]],
        &[&[0, 1], &[1, 2], &[2, 3], &[3, 0], &[0, 2], &[]],
        &[&[0, 1], &[1, 2], &[1], &[3]],
        &[&[0, 1, 2], &[0, 1, 3], &[0, 2, 3], &[1, 2, 3]],
        // No acyclic part of these has every variable.
        &[&[0, 1, 3], &[1, 2, 4], &[2, 0, 5], &[3], &[4]],
        &[&[0, 1, 3], &[1, 2, 4], &[2, 0, 5], &[3, 4, 5]],
    ];
    let shape = shapes.choose(rng).unwrap();
    let random_atom = |variables: &&[usize]| {
        let domain = if variables.len() > 2 { 2 } else { 4 };
        let mut rows = Vec::new();
        for _ in 0..rng.random_range(3..12) {
            let row: Vec<u32> = variables.iter().map(|_| rng.random_range(0..domain)).collect();
            rows.extend(vec![row; rng.random_range(1..=copies)]);
        }
        atom(variables, &rows)
    };
    shape.iter().map(random_atom).collect()
}

#[test]
fn definition_1_holds_at_every_node_for_every_bound() {
    let (mut rng, mut nodes, mut projected, mut largest) = (StdRng::seed_from_u64(1), 0, 0, 0);
    for case in 0..400 {
        let atoms = random_atoms(&mut rng, if case % 20 == 0 { 20_000 } else { 1 + case % 3 });
        let mut looser = u128::MAX;
        for bounds in BOUNDS {
            let tree = tree_of(&atoms, bounds);
            nodes += check_definition(&tree, &atoms, tree.root.nodes[0], &tree.root.ranges);
            projected += usize::from(tree.width() > atoms.len());
            assert!(tree.slots() <= looser);
            (looser, largest) = (tree.slots(), largest.max(tree.slots()));
        }
    }
    assert!(nodes > 10_000 && projected > 50 && largest > 1 << 64, "{nodes} {projected} {largest}");
}

#[test]
fn a_tight_bound_loses_no_row_to_rounding() {
    // Complete relations meet the AGM bound exactly, at every node.
    for (side, copies) in [(3, 1), (7, 1), (3, 10_007)] {
        let rows = |n: u32| vec![vec![n % side, n / side % side, n / side / side]; copies];
        let rows: Vec<_> = (0..side.pow(3)).flat_map(rows).collect();
        let atoms = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]].map(|variables| atom(&variables, &rows));
        let (tree, rows) = (tree_of(&atoms, Bounds::Agm), u128::from(side).pow(4) * (copies as u128).pow(4));
        assert!((rows..=rows + rows / 1_000_000_000).contains(&tree.slots()));
        if side == 3 {
            check_definition(&tree, &atoms, tree.root.nodes[0], &tree.root.ranges);
        }
    }
}
