//! A join as it is executed: which columns of which child plans are keys, and which are output.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_plan::PhysicalExpr;

use super::options::Options;
use super::provenance::Provenance;
use super::request::drawn_schema;

#[derive(Debug, Clone)]
pub(crate) struct Recipe {
    pub inputs: Vec<RecipeInput>,
    /// By child plan.
    pub scans: Vec<RecipeScan>,
    pub task: Task,
    pub variables: Vec<Variable>,
    pub output: Selection,
    pub filter: Option<Filter>,
    pub options: Options,
    /// Whether a hash of the rows of its one input is added to the seed.
    pub mixes_rows_into_seed: bool,
}

/// What is done with the inputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Task {
    /// Index them in memory, and draw their joined rows.
    Draw,
    /// Give the rows of a single input in the order of [`Self::Draw`], by sorts that can spill.
    Sort,
    /// Index them in memory, and count their joined rows.
    Count,
}

#[derive(Debug, Clone)]
pub(crate) struct RecipeInput {
    pub label: String,
    /// The child plan that it reads. Inputs may share one.
    pub scan: usize,
    /// Each key column of the scan, ascending, with its variable.
    pub keys: Vec<(usize, usize)>,
    /// With a seed, the columns that order the rows of one key tuple.
    pub tiebreak: Vec<usize>,
    /// With shards, the columns whose hash spreads the rows where keys cannot.
    pub identity: Vec<usize>,
}

impl RecipeInput {
    pub(crate) fn variables(&self) -> Vec<usize> {
        self.keys.iter().map(|&(_, variable)| variable).collect()
    }
}

/// What the index cache needs to know of a child plan.
#[derive(Debug, Clone, Default)]
pub(crate) struct RecipeScan {
    /// `None` if its rows are not worth keeping indexes for.
    pub provenance: Option<Provenance>,
    /// For each of its columns, the place among the `width` columns of the input.
    pub columns: Vec<usize>,
    pub width: usize,
}

/// A key that at least two inputs have.
#[derive(Debug, Clone)]
pub(crate) struct Variable {
    pub name: String,
    pub data_type: DataType,
}

/// Where the values of a column come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// From a variable's code alone.
    Decoded { variable: usize },
    /// From an input's row.
    Gathered { input: usize, column: usize },
    /// The row's arrival time.
    Arrival,
}

/// Some of the join's columns.
#[derive(Debug, Clone)]
pub(crate) struct Selection {
    pub schema: SchemaRef,
    pub columns: Vec<Origin>,
}

impl Selection {
    /// For each column that is gathered from `input`: its place here, and its place in the input's scan.
    pub(crate) fn gathered_from(&self, input: usize) -> impl Iterator<Item = (usize, usize)> {
        self.columns.iter().enumerate().filter_map(move |(place, origin)| match *origin {
            Origin::Gathered { input: from, column } if from == input => Some((place, column)),
            _ => None,
        })
    }
}

/// A predicate on joined rows, which runs on its own columns before any others are gathered.
#[derive(Debug, Clone)]
pub(crate) struct Filter {
    pub predicate: Arc<dyn PhysicalExpr>,
    pub selection: Selection,
}

impl Recipe {
    /// The recipe of one shard, in which inputs that read the same scan have different rows.
    pub(crate) fn by_shard(&self) -> Self {
        let mut recipe = self.clone();
        if self.options.is_sharded() {
            recipe.scans = vec![RecipeScan::default(); self.inputs.len()];
            recipe.inputs.iter_mut().enumerate().for_each(|(number, input)| input.scan = number);
        }
        recipe
    }

    /// With one more column, for the time at which each row arrives.
    pub(crate) fn timed(mut self) -> Self {
        self.output.schema = drawn_schema(&self.output.schema, true);
        self.output.columns.push(Origin::Arrival);
        self
    }

    /// Whether the output is the join's size and not its rows.
    pub(crate) fn counts(&self) -> bool {
        self.task == Task::Count
    }

    /// Whether anything is taken from the rows of `input`.
    pub(crate) fn gathers_from(&self, input: usize) -> bool {
        let mut selections = self.filter.iter().map(|filter| &filter.selection).chain([&self.output]);
        selections.any(|selection| selection.gathered_from(input).next().is_some())
    }

    /// The inputs and keys, as `EXPLAIN` shows them.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        let labels: Vec<&str> = self.inputs.iter().map(|input| input.label.as_str()).collect();
        let keys: Vec<&str> = self.variables.iter().map(|variable| variable.name.as_str()).collect();
        let mut shown =
            vec![("inputs", format!("[{}]", labels.join(", "))), ("keys", format!("[{}]", keys.join(", ")))];
        if self.is_cross_product() {
            shown.push(("cross_product", true.to_string()));
        }
        shown.extend(self.filter.iter().map(|filter| ("filter", filter.predicate.to_string())));
        shown.extend(self.counts().then(|| ("count", true.to_string())));
        shown.extend(self.options.shown());
        shown
    }

    fn is_cross_product(&self) -> bool {
        let mut apart: Vec<&RecipeInput> = self.inputs.iter().collect();
        let mut reached = Vec::from_iter(apart.pop());
        while let Some(input) = reached.pop() {
            let shares =
                |other: &RecipeInput| other.keys.iter().any(|a| input.keys.iter().any(|b| a.1 == b.1));
            reached.extend(apart.extract_if(.., |other| shares(other)));
        }
        !apart.is_empty()
    }
}
