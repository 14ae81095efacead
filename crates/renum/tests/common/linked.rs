//! Random joins with links, and their rows by nested loops.

use std::sync::Arc;

use rand::prelude::*;
use renum::LinkKind::{Anti, Inner, Optional, Semi};
use renum::Relation::{Above, AtLeast, AtMost, Below, Equal};
use renum::{
    Atom, Column, Comparison, Join, Link, NULL, Pick, Rows, Sampler, Strategy, Table, Tuning, Workers,
};

use super::{Input, Row, oracle, random_inputs, sorted};

/// In place of a row number, for an input that is not part of a result.
pub const NO_ROW: u32 = u32::MAX;

/// The first `free` inputs are a natural join, and each later one hangs by a link.
pub struct Case {
    pub inputs: Vec<Input>,
    pub free: usize,
    pub links: Vec<Link>,
    /// The variables whose NULLs do not drop their rows.
    pub nullable: Vec<usize>,
}

impl Case {
    pub fn natural(inputs: Vec<Input>) -> Self {
        Self { free: inputs.len(), inputs, links: Vec::new(), nullable: Vec::new() }
    }

    pub fn random(rng: &mut StdRng) -> Self {
        let mut inputs = random_inputs(rng);
        inputs.truncate(4);
        let mut case = Self::natural(inputs);
        for _ in 0..rng.random_range(1..=3) {
            let (parent, child) = (rng.random_range(0..case.inputs.len()), case.inputs.len());
            case.inputs.push(Input { variables: Vec::new(), rows: vec![Vec::new(); rng.random_range(0..7)] });
            let kind = *[Inner, Optional, Optional, Semi, Anti].choose(rng).unwrap();
            let mut relations = vec![Equal; *[0, 1, 1, 2].choose(rng).unwrap()];
            relations.extend([None, Some(Below), Some(AtMost)].choose(rng).unwrap());
            relations.extend([None, Some(Above), Some(AtLeast)].choose(rng).unwrap());

            let mut comparisons: Vec<Comparison> = Vec::new();
            for relation in relations {
                let band = comparisons.last().filter(|last| last.relation != Equal && rng.random());
                let variable = band.map_or_else(|| case.add_column(child, rng), |upper| upper.child);
                let theirs = case.add_column(parent, rng);
                case.nullable.extend(kind.keeps_unmatched().then_some(theirs));
                comparisons.push(Comparison { child: variable, relation, parent: theirs });
            }
            case.links.push(Link { parent, child, kind, comparisons });
        }
        case
    }

    pub fn add_column(&mut self, input: usize, rng: &mut StdRng) -> usize {
        let variable = 1 + self.inputs.iter().flat_map(|input| &input.variables).fold(8, |a, &b| a.max(b));
        self.inputs[input].variables.push(variable);
        for row in &mut self.inputs[input].rows {
            row.push(if rng.random_bool(0.1) { NULL } else { rng.random_range(0..3) });
        }
        variable
    }

    pub fn code(&self, input: usize, row: u32, variable: usize) -> u32 {
        let input = &self.inputs[input];
        input.rows[row as usize][input.variables.iter().position(|&other| other == variable).unwrap()]
    }

    fn matches(&self, link: &Link, parent: u32, child: u32) -> bool {
        link.comparisons.iter().all(|comparison| {
            let (a, b) = (
                self.code(link.child, child, comparison.child),
                self.code(link.parent, parent, comparison.parent),
            );
            let holds = match comparison.relation {
                Equal => a == b,
                Below => a < b,
                AtMost => a <= b,
                Above => a > b,
                AtLeast => a >= b,
            };
            holds && a != NULL && b != NULL
        })
    }

    /// The results that extend `row` by all that hangs from `input`.
    fn extend(&self, input: usize, row: Row) -> Vec<Row> {
        let mut rows = vec![row];
        for link in self.links.iter().filter(|link| link.parent == input) {
            let extend = |row: Row| {
                let children = (0..self.inputs[link.child].rows.len() as u32)
                    .filter(|&child| self.matches(link, row[input], child));
                let with = |child: u32| {
                    let mut row = row.clone();
                    row[link.child] = child;
                    self.extend(link.child, row)
                };
                let found: Vec<Row> = children.flat_map(with).collect();
                match (link.kind, found.is_empty()) {
                    (Inner | Optional, false) => found,
                    (Optional | Anti, true) | (Semi, false) => vec![row],
                    _ => Vec::new(),
                }
            };
            rows = rows.into_iter().flat_map(extend).collect();
        }
        rows
    }

    pub fn oracle(&self) -> Vec<Row> {
        let natural = |input: &Input| {
            let width = input.variables.iter().filter(|&&variable| variable < 9).count();
            let rows = input.rows.iter().map(|row| row[..width].to_vec()).collect();
            Input { variables: input.variables[..width].to_vec(), rows }
        };
        let mut rows = oracle(&self.inputs[..self.free].iter().map(natural).collect::<Vec<_>>());
        for row in &mut rows {
            row.resize(self.inputs.len(), NO_ROW);
        }
        for input in 0..self.free {
            rows = rows.into_iter().flat_map(|row| self.extend(input, row)).collect();
        }
        sorted(rows)
    }

    pub fn gives_rows(&self, input: usize) -> bool {
        let link = self.links.iter().find(|link| link.child == input);
        link.is_none_or(|link| link.kind.gives_rows() && self.gives_rows(link.parent))
    }

    pub fn join(&self) -> Join {
        let mut atoms = Vec::new();
        for (number, Input { variables, rows }) in self.inputs.iter().enumerate() {
            let column = |c| Arc::new(rows.iter().map(|row| row[c]).collect::<Vec<_>>()) as Arc<dyn Column>;
            let nullable = (0..variables.len()).filter(|&column| self.nullable.contains(&variables[column]));
            let table = Table::new(rows.len() as u32, (0..variables.len()).map(column).collect());
            let table = Arc::new(table.keeping_nulls(nullable.collect()));
            atoms.push(Atom::new(table, variables.clone(), self.gives_rows(number)));
        }
        Join::new(atoms).linked(self.links.clone())
    }

    pub fn sampler(&self, repeatable: bool, workers: &Workers) -> Sampler {
        Sampler::auto(&self.join().repeatable(repeatable), workers).unwrap()
    }

    /// The order of a seed, without the results that fail an approximate bound.
    pub fn read(&self, sampler: &Sampler, seed: u64, strategy: Strategy, workers: &Workers) -> Vec<Row> {
        let mut order = sampler.order(seed, Tuning { strategy, ..Tuning::default() }, workers).unwrap();
        let mut found: Vec<Row> = Vec::new();
        while let Some(pieces) = order.next_rows(None, workers).unwrap() {
            found.extend(pieces.iter().flat_map(|rows| self.rows(sampler, rows)));
        }
        found.retain(|row| self.is_result(row));
        found
    }

    pub fn rows(&self, sampler: &Sampler, rows: &Rows) -> Vec<Row> {
        let row = |atom: usize, place: usize| match rows.picks[atom].get(place) {
            None | Some(&Pick::ABSENT) => NO_ROW,
            Some(pick) => {
                let index = sampler.index(atom).unwrap();
                index.row(index.run(pick.tuple).start + pick.copy)
            }
        };
        (0..rows.len).map(|place| (0..self.inputs.len()).map(|atom| row(atom, place)).collect()).collect()
    }

    /// Whether `row` passes the approximate bounds.
    pub fn is_result(&self, row: &Row) -> bool {
        let mut approximate = self.links.iter().filter(|link| is_approximate(link));
        approximate
            .all(|link| row[link.child] == NO_ROW || self.matches(link, row[link.parent], row[link.child]))
    }
}

pub fn is_approximate(link: &Link) -> bool {
    matches!(link.comparisons[..], [.., upper, lower] if upper.relation != Equal && upper.child != lower.child)
}
