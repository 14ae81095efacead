//! A join as it is executed: which columns of which child plans are keys, and which are output.

use std::slice;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::internal_err;
use datafusion::error::Result;
use renum::Link;

use super::design::{Cut, Factors, Grouping, JoinDesign};
use super::files::{FileColumn, Files};
use super::options::Options;
use super::provenance::Provenance;
use super::request::drawn_schema;
use super::selection::{Filter, Origin, Selection};
use crate::support::arrays::viewed_type;
use crate::support::fingerprint::fingerprints;

/// Up to this limit, all rows are drawn before any is looked up, so that files are read once for all of them.
pub(crate) const FEW_ROWS: usize = 1 << 16;

#[derive(Debug, Clone)]
pub(crate) struct Recipe {
    pub inputs: Vec<RecipeInput>,
    /// By child plan.
    pub scans: Vec<RecipeScan>,
    pub task: Task,
    pub variables: Vec<Variable>,
    /// Between its inputs, in terms of its variables.
    pub links: Vec<Link>,
    /// What else `EXPLAIN` says of its shape.
    pub remarks: Vec<(&'static str, String)>,
    pub output: Selection,
    pub filter: Option<Filter>,
    pub cut: Cut,
    pub design: Option<JoinDesign>,
    pub options: Options,
    /// A limit further up, which does not reach the join because some rows are dropped on the way.
    pub likely_limit: Option<usize>,
    pub role: Role,
}

/// How a join stands to the rows of its request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// They are its rows.
    Join,
    /// They are computed, and are its one input. A hash of them is added to the seed.
    WholeQuery,
    /// They are its rows and those of other joins, merged by arrival time.
    Branch,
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
    /// With a seed, it orders the rows that share a key. With shards, it spreads them. `None` if neither is needed.
    pub content: Option<Content>,
}

/// Where the fingerprints of an input's rows come from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Content {
    /// They are computed from these columns of its scan.
    Columns(Vec<usize>),
    /// This column of its scan has them.
    Fingerprints(usize),
    /// They are computed from `columns` of its files, at the `addresses` in a column of its scan.
    InFiles { columns: Vec<usize>, addresses: usize },
}

impl Content {
    /// The columns of the scan that it needs.
    pub(crate) fn columns(&self) -> &[usize] {
        match self {
            Self::Columns(columns) => columns,
            Self::Fingerprints(column) | Self::InFiles { addresses: column, .. } => slice::from_ref(column),
        }
    }

    pub(crate) fn columns_mut(&mut self) -> &mut [usize] {
        match self {
            Self::Columns(columns) => columns,
            Self::Fingerprints(column) | Self::InFiles { addresses: column, .. } => slice::from_mut(column),
        }
    }

    /// The fingerprints of so many `rows`, from the `values` of its [`Self::columns`].
    pub(crate) fn of_values(&self, values: &[ArrayRef], rows: usize) -> Result<ScalarBuffer<u64>> {
        match self {
            Self::Columns(_) => Ok(fingerprints(values, rows)?.into()),
            Self::Fingerprints(_) => Ok(as_uint64_array(&values[0])?.values().clone()),
            Self::InFiles { .. } => internal_err!("these fingerprints must be read from their files"),
        }
    }

    /// The fingerprints of a batch of the scan.
    pub(crate) fn of(&self, batch: &RecordBatch) -> Result<ScalarBuffer<u64>> {
        self.of_values(batch.project(self.columns())?.columns(), batch.num_rows())
    }
}

impl RecipeInput {
    pub(crate) fn variables(&self) -> Vec<usize> {
        self.keys.iter().map(|&(_, variable)| variable).collect()
    }
}

/// What a job knows of a child plan.
#[derive(Debug, Clone, Default)]
pub(crate) struct RecipeScan {
    /// `None` if its rows are not worth keeping indexes for.
    pub provenance: Option<Provenance>,
    /// Which of the input's `width` columns it gives.
    pub columns: Vec<FileColumn>,
    pub width: usize,
    /// The large files that it reads. Only then are its columns not all the input's own.
    pub files: Option<Arc<Files>>,
}

/// A key that at least two inputs have, or a column that a link or a design needs.
#[derive(Debug, Clone)]
pub(crate) struct Variable {
    /// `None` unless it is a key.
    pub name: Option<String>,
    pub data_type: DataType,
}

impl Variable {
    /// The type in which it is encoded.
    pub(crate) fn working_type(&self) -> DataType {
        viewed_type(&self.data_type)
    }
}

impl Recipe {
    /// The recipe of one shard, in which inputs that read the same scan have different rows.
    pub(crate) fn by_shard(&self) -> Self {
        if self.options.is_sharded() { self.with_own_scans() } else { self.clone() }
    }

    /// With a scan for each input, of which nothing more is known.
    pub(crate) fn with_own_scans(&self) -> Self {
        let mut recipe = self.clone();
        recipe.scans = vec![RecipeScan::default(); self.inputs.len()];
        recipe.inputs.iter_mut().enumerate().for_each(|(number, input)| input.scan = number);
        recipe
    }

    /// The recipe that counts the join of only some `inputs`, which ascend and have all of their parents.
    pub(crate) fn of_part(&self, inputs: &[usize]) -> Self {
        let renumbered = |link: &Link| {
            let (parent, child) =
                (inputs.binary_search(&link.parent).ok()?, inputs.binary_search(&link.child).ok()?);
            Some(Link { parent, child, ..link.clone() })
        };
        Self {
            inputs: inputs.iter().map(|&input| self.inputs[input].clone()).collect(),
            links: self.links.iter().filter_map(renumbered).collect(),
            task: Task::Count,
            output: Selection { schema: Arc::new(Schema::empty()), columns: Vec::new() },
            filter: None,
            design: None,
            ..self.clone()
        }
    }

    /// The first of the variables whose codes must stand for the same values as those of `variable`.
    pub(crate) fn domain_of(&self, variable: usize) -> usize {
        let pairs = self.links.iter().flat_map(|link| &link.comparisons);
        let pairs = pairs.flat_map(|own| [(own.child, own.parent), (own.parent, own.child)]);
        let mut reached = vec![variable];
        while let Some((_, new)) =
            pairs.clone().find(|(old, new)| reached.contains(old) && !reached.contains(new))
        {
            reached.push(new);
        }
        reached.into_iter().fold(variable, usize::min)
    }

    /// Whether a row in which `variable` is NULL may be part of a result.
    pub(crate) fn keeps_nulls(&self, variable: usize) -> bool {
        let allows = |link: &Link| {
            let mut comparisons = link.comparisons.iter();
            comparisons
                .all(|own| own.child != variable && (own.parent != variable || link.kind.keeps_unmatched()))
        };
        self.variables[variable].name.is_none() && self.links.iter().all(allows)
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

    pub(crate) fn factors(&self) -> Option<&Factors> {
        match &self.design {
            Some(JoinDesign::Weighted(factors)) => Some(factors),
            _ => None,
        }
    }

    pub(crate) fn grouping(&self) -> Option<&Grouping> {
        match &self.design {
            Some(JoinDesign::Grouped(grouping)) => Some(grouping),
            _ => None,
        }
    }

    /// Whether its output ends well before the join does, with no limit.
    pub(crate) fn is_bounded(&self) -> bool {
        self.cut.deadline().is_finite() || self.grouping().is_some()
    }

    /// The columns that decide whether and when a drawn row is part of the output.
    pub(crate) fn deciding(&self) -> impl Iterator<Item = &Selection> {
        let sieve = self.grouping().and_then(|grouping| grouping.sieve.as_ref());
        let filter = self.filter.iter().map(|filter| &filter.selection);
        filter.chain(self.factors().map(|own| &own.selection)).chain(sieve.map(|own| &own.selection))
    }

    /// The columns of its scan that are taken from the rows of `input`, to decide on them or for the output.
    pub(crate) fn gathered_from(&self, input: usize) -> impl Iterator<Item = usize> {
        let selections = self.deciding().chain([&self.output]);
        selections.flat_map(move |selection| selection.gathered_from(input)).map(|(_, column)| column)
    }

    /// Whether a drawn row must say which row of `input` it has. That is how a draw by weight knows a row again.
    pub(crate) fn needs_rows(&self, input: usize) -> bool {
        self.gathers_from(input) || (self.factors().is_some() && self.gives_rows(input))
    }

    fn gives_rows(&self, input: usize) -> bool {
        let link = self.links.iter().find(|link| link.child == input);
        link.is_none_or(|link| link.kind.gives_rows() && self.gives_rows(link.parent))
    }

    pub(crate) fn gathers_from(&self, input: usize) -> bool {
        self.gathered_from(input).next().is_some()
    }

    /// The inputs that read `scan`, with their numbers.
    pub(crate) fn readers_of(&self, scan: usize) -> impl Iterator<Item = (usize, &RecipeInput)> + Clone {
        self.inputs.iter().enumerate().filter(move |(_, input)| input.scan == scan)
    }

    /// The inputs and keys, as `EXPLAIN` shows them.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        let labels: Vec<&str> = self.inputs.iter().map(|input| input.label.as_str()).collect();
        let keys: Vec<&str> = self.variables.iter().filter_map(|variable| variable.name.as_deref()).collect();
        let mut shown =
            vec![("inputs", format!("[{}]", labels.join(", "))), ("keys", format!("[{}]", keys.join(", ")))];
        shown.extend(self.remarks.iter().cloned());
        if self.is_cross_product() {
            shown.push(("cross_product", true.to_string()));
        }
        shown.extend(self.filter.iter().map(|filter| ("filter", filter.predicate.to_string())));
        shown.extend(self.counts().then(|| ("count", true.to_string())));
        shown.extend(self.cut.shown());
        shown.extend(self.options.shown());
        shown
    }

    fn is_cross_product(&self) -> bool {
        let is_free = |&input: &usize| self.links.iter().all(|link| link.child != input);
        let free = (0..self.inputs.len()).filter(is_free);
        let mut apart: Vec<&RecipeInput> = free.map(|input| &self.inputs[input]).collect();
        let mut reached = Vec::from_iter(apart.pop());
        while let Some(input) = reached.pop() {
            let shares =
                |other: &RecipeInput| other.keys.iter().any(|a| input.keys.iter().any(|b| a.1 == b.1));
            reached.extend(apart.extract_if(.., |other| shares(other)));
        }
        !apart.is_empty()
    }
}
