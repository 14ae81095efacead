//! A join as it is executed: which columns of which child plans are keys, and which are output.

use std::slice;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::internal_err;
use datafusion::error::Result;
use renum::{Link, LinkKind, lock};

use super::design::{JoinStrata, JoinWeights, RowChecks};
use super::projection::{ColumnSource, Filter, JoinProjection};
use super::resumption::Resumption;
use crate::spec::files::{FileColumn, Files};
use crate::spec::options::Options;
use crate::spec::provenance::Provenance;
use crate::spec::request::drawn_schema;
use crate::spec::slice::Slice;
use crate::support::arrays::viewed_type;
use crate::support::fingerprint::fingerprints;

#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct PhysicalJoin {
    pub inputs: Vec<PhysicalInput>,
    /// What is known of each child plan.
    pub scans: Vec<PhysicalScan>,
    pub task: Task,
    pub variables: Vec<Variable>,
    /// The links between its inputs, in terms of its variables.
    pub links: Vec<Link>,
    /// The pairs of its variables that its filter tells apart, so that its layout may leave out rows in which they are equal.
    pub unequal: Vec<[usize; 2]>,
    /// What else `EXPLAIN` says of its shape.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub remarks: Vec<(&'static str, String)>,
    pub output: JoinProjection,
    pub filter: Option<Filter>,
    pub slice: Slice,
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub resumption: Option<Resumption>,
    /// Set for a stratified sample.
    pub strata: Option<JoinStrata>,
    /// Set for a weighted sample.
    pub weights: Option<JoinWeights>,
    pub options: Options,
    /// A limit further up, which does not reach the join because some rows are dropped on the way.
    pub likely_limit: Option<usize>,
    pub role: Role,
    /// How many joins draw the rows of its request at once, and so share the memory.
    pub branches: usize,
}

/// How a join stands to the rows of its request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Role {
    /// The request has the rows of this join.
    Join,
    /// The request's rows are computed, and are the join's one input. A hash of them is added to the seed.
    WholeQuery,
    /// The request has the rows of this join and of others, merged by arrival time.
    Branch,
}

/// What is done with the inputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Task {
    /// Index the inputs in memory, and draw their joined rows.
    Draw,
    /// Give the rows of a single input in the order of [`Self::Draw`], by sorts that can spill.
    Sort,
    /// Index the inputs in memory, and count their joined rows.
    Count,
}

#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct PhysicalInput {
    pub label: String,
    /// The child plan that it reads. Inputs may share one.
    pub scan: usize,
    /// Each key column of the scan, ascending, with its variable.
    pub keys: Vec<(usize, usize)>,
    /// Fingerprints order the rows that share a key under a seed, and spread them over shards. `None` if neither is needed.
    pub fingerprint_source: Option<FingerprintSource>,
}

/// Where the fingerprints of an input's rows come from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum FingerprintSource {
    /// The fingerprints are computed from these columns of its scan.
    Columns(Vec<usize>),
    /// This column of its scan has the fingerprints.
    Fingerprints(usize),
    /// The fingerprints are computed from `columns` of its files, at the `addresses` in a column of its scan.
    InFiles { columns: Vec<usize>, addresses: usize },
}

impl FingerprintSource {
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

impl PhysicalInput {
    pub(crate) fn variables(&self) -> Vec<usize> {
        self.keys.iter().map(|&(_, variable)| variable).collect()
    }
}

/// What a job knows of a child plan.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct PhysicalScan {
    /// Where its rows come from. `None` if they are not worth keeping indexes for.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub provenance: Option<Provenance>,
    /// Which of the input's `width` columns it gives.
    pub columns: Vec<FileColumn>,
    pub width: usize,
    /// The large files that it reads. Only then are its columns not all the input's own.
    #[cfg_attr(feature = "cluster", serde(skip))]
    pub files: Option<Arc<Files>>,
}

/// A key that at least two inputs have, or a column that a link, a design or a `<>` needs.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Variable {
    /// The name of a key. `None` for any other variable.
    pub name: Option<String>,
    #[cfg_attr(feature = "cluster", serde(with = "crate::support::proto::data_type"))]
    pub data_type: DataType,
}

impl Variable {
    /// The type in which it is encoded.
    pub(crate) fn working_type(&self) -> DataType {
        viewed_type(&self.data_type)
    }
}

impl PhysicalJoin {
    /// The join of one shard, in which inputs that read the same scan have different rows.
    pub(crate) fn by_shard(&self) -> Self {
        if self.options.is_sharded() { self.with_separate_scans() } else { self.clone() }
    }

    /// A copy with a scan for each input, of which nothing more is known.
    pub(crate) fn with_separate_scans(&self) -> Self {
        let mut join = self.clone();
        join.scans = vec![PhysicalScan::default(); self.inputs.len()];
        join.inputs.iter_mut().enumerate().for_each(|(number, input)| input.scan = number);
        join
    }

    /// A copy in which the link to `input` is an inner one.
    pub(crate) fn with_inner_link(&self, input: usize) -> Self {
        let mut join = self.clone();
        join.links.iter_mut().filter(|link| link.child == input).for_each(|link| link.kind = LinkKind::Inner);
        join
    }

    /// The join that counts the results of only some `inputs`, which ascend and have all of their parents.
    pub(crate) fn of_inputs(&self, inputs: &[usize]) -> Self {
        let renumbered = |link: &Link| {
            let (parent, child) =
                (inputs.binary_search(&link.parent).ok()?, inputs.binary_search(&link.child).ok()?);
            Some(Link { parent, child, ..link.clone() })
        };
        Self {
            inputs: inputs.iter().map(|&input| self.inputs[input].clone()).collect(),
            links: self.links.iter().filter_map(renumbered).collect(),
            task: Task::Count,
            output: JoinProjection { schema: Arc::new(Schema::empty()), columns: Vec::new() },
            filter: None,
            unequal: Vec::new(),
            strata: None,
            weights: None,
            ..self.clone()
        }
    }

    /// The first of the variables whose codes must stand for the same values as those of `variable`.
    pub(crate) fn domain_of(&self, variable: usize) -> usize {
        let compared = self
            .links
            .iter()
            .flat_map(|link| &link.comparisons)
            .map(|comparison| [comparison.child, comparison.parent]);
        let pairs = compared.chain(self.unequal.iter().copied()).flat_map(|[a, b]| [(a, b), (b, a)]);
        let mut reached = vec![variable];
        while let Some((_, new)) =
            pairs.clone().find(|(old, new)| reached.contains(old) && !reached.contains(new))
        {
            reached.push(new);
        }
        reached.into_iter().fold(variable, usize::min)
    }

    /// The unequal pairs, if its layout may compute small parts of it whole. That came with order version 2.
    pub(crate) fn tightening(&self) -> Option<&[[usize; 2]]> {
        self.options.has_order_version(2).then_some(&self.unequal[..])
    }

    /// Whether a row in which `variable` is NULL may be part of a result.
    pub(crate) fn keeps_nulls(&self, variable: usize) -> bool {
        let allows = |link: &Link| {
            let mut comparisons = link.comparisons.iter();
            comparisons.all(|comparison| {
                comparison.child != variable && (comparison.parent != variable || link.kind.keeps_unmatched())
            })
        };
        let must_differ = self.unequal.as_flattened().contains(&variable);
        self.variables[variable].name.is_none() && !must_differ && self.links.iter().all(allows)
    }

    /// The join with one more column, for the time at which each row arrives.
    pub(crate) fn timed(mut self) -> Self {
        self.output.schema = drawn_schema(&self.output.schema, true);
        self.output.columns.push(ColumnSource::Arrival);
        self
    }

    /// The link that attaches `input` to another, if one does.
    pub(crate) fn link_to(&self, input: usize) -> Option<&Link> {
        self.links.iter().find(|link| link.child == input)
    }

    /// Whether every result has a row of `input`.
    pub(crate) fn is_required(&self, input: usize) -> bool {
        self.link_to(input).is_none_or(|link| link.kind == LinkKind::Inner && self.is_required(link.parent))
    }

    pub(crate) fn has_fingerprints_in_files(&self) -> bool {
        self.inputs
            .iter()
            .any(|input| matches!(input.fingerprint_source, Some(FingerprintSource::InFiles { .. })))
    }

    /// Whether its layout compares nothing but equal keys.
    pub(crate) fn has_only_keys(&self) -> bool {
        self.links.is_empty() && self.unequal.is_empty()
    }

    /// Whether the output is the join's size and not its rows.
    pub(crate) fn counts(&self) -> bool {
        self.task == Task::Count
    }

    /// Whether all of its rows are equally likely, since it has neither strata nor weights.
    pub(crate) fn is_uniform(&self) -> bool {
        self.strata.is_none() && self.weights.is_none()
    }

    pub(crate) fn row_checks(&self) -> Option<&RowChecks> {
        self.strata.as_ref()?.checks.as_ref()
    }

    /// The time after which its rows are wanted, if they are not the first.
    pub(crate) fn start(&self) -> Option<f64> {
        match &self.resumption {
            Some(Resumption::Start(time)) => Some(*lock(time)),
            _ => self.slice.start(),
        }
    }

    /// Whether its output ends well before the join does, with no limit.
    pub(crate) fn is_bounded(&self) -> bool {
        self.slice.deadline().is_finite() || self.strata.is_some()
    }

    /// Whether shards that do not fit in memory together take turns again and again, since no `fetch` or bound ends them.
    pub(crate) fn draws_in_rounds(&self, fetch: Option<usize>) -> bool {
        fetch.is_none() && !self.is_bounded() && !self.counts()
    }

    /// The columns that decide whether and when a drawn row is part of the output.
    pub(crate) fn deciding(&self) -> impl Iterator<Item = &JoinProjection> {
        let filter = self.filter.iter().map(|filter| &filter.projection);
        let weights = self.weights.iter().map(|weights| &weights.projection);
        filter.chain(weights).chain(self.row_checks().map(|checks| &checks.projection))
    }

    /// The expressions that a stage of a cluster evaluates on drawn rows, each with the columns that it reads.
    #[cfg(feature = "cluster")]
    pub(crate) fn expressions_mut(
        &mut self,
    ) -> impl Iterator<Item = (&mut Arc<dyn datafusion::physical_expr::PhysicalExpr>, &Schema)> {
        let filter = self.filter.iter_mut().map(|filter| (&mut filter.predicate, &*filter.projection.schema));
        filter.chain(self.weights.iter_mut().map(|weights| (&mut weights.slack, &*weights.projection.schema)))
    }

    /// The columns of its scan that are taken from the rows of `input`, to decide on them or for the output.
    pub(crate) fn gathered_from(&self, input: usize) -> impl Iterator<Item = usize> {
        let projections = self.deciding().chain([&self.output]);
        projections.flat_map(move |projection| projection.gathered_from(input)).map(|(_, column)| column)
    }

    /// Whether a drawn row must say which row of `input` it has. That is how a draw by weight knows a row again.
    pub(crate) fn needs_rows(&self, input: usize) -> bool {
        self.gathers_from(input) || (self.weights.is_some() && self.gives_rows(input))
    }

    /// Whether a result may have a row of `input`.
    pub(crate) fn gives_rows(&self, input: usize) -> bool {
        self.link_to(input).is_none_or(|link| link.kind.gives_rows() && self.gives_rows(link.parent))
    }

    pub(crate) fn gathers_from(&self, input: usize) -> bool {
        self.gathered_from(input).next().is_some()
    }

    /// The inputs that read `scan`, with their numbers.
    pub(crate) fn readers_of(&self, scan: usize) -> impl Iterator<Item = (usize, &PhysicalInput)> + Clone {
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
        shown.extend(self.slice.shown());
        shown.extend(self.options.shown());
        shown
    }

    fn is_cross_product(&self) -> bool {
        let is_free = |&input: &usize| self.links.iter().all(|link| link.child != input);
        let free = (0..self.inputs.len()).filter(is_free);
        let mut apart: Vec<&PhysicalInput> = free.map(|input| &self.inputs[input]).collect();
        let mut reached = Vec::from_iter(apart.pop());
        while let Some(input) = reached.pop() {
            let shares =
                |other: &PhysicalInput| other.keys.iter().any(|a| input.keys.iter().any(|b| a.1 == b.1));
            reached.extend(apart.extract_if(.., |other| shares(other)));
        }
        !apart.is_empty()
    }
}
