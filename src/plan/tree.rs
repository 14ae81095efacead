//! The tree of sampling operators.
//!
//! Each row of a sample *arrives* at a random time, independently of all others, and a random order is the rows by
//! ascending time. So an operator that keeps the order of its input keeps a sample fair, and the samples of disjoint
//! rows merge into one. A join gives the time as its last column, and the operators above it pass that on. It costs
//! nothing where it is not needed, since lowering drops such columns.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, projection_schema};

use super::join::{JoinDesign, Lookup, Unlinked};
use super::tables::RequestTable;
use crate::exec::Counting;
use crate::run::SwitchPlan;
use crate::spec::{
    Alternative, Estimator, LogicalJoin, Obstacle, Options, PickStep, Resumption, Role, RoundRequest, Slice,
    Task, arrival_field, count_schema, drawn_schema,
};
use crate::support::logical::{all_columns, last_column, named_as, one_row};

/// A node of the tree, with all that is below it.
#[derive(Debug, Clone)]
pub(super) struct SamplePlan {
    pub operator: Operator,
    pub inputs: Vec<SamplePlan>,
    pub schema: DFSchemaRef,
}

#[derive(Debug, Clone)]
pub(super) enum Operator {
    /// Draws from a join without computing it. It is a leaf.
    Join(Arc<JoinNode>),
    /// A plan that DataFusion computes, such as a sort of all rows. It may scan further requests and subtrees as tables.
    Computed(LogicalPlan),
    /// Keeps the rows that satisfy all `predicates`. Unless it `is_pinned`, they may move into the join below.
    Filter {
        predicates: Vec<Expr>,
        is_pinned: bool,
    },
    Project(Vec<Expr>),
    /// Looks each row up in a hash table, and keeps the order. The columns that it adds come after the time.
    Lookup(Lookup),
    /// Draws rows of its further inputs for each row of the first, and keeps the order of those.
    Pick {
        steps: Vec<PickStep>,
        seed: Option<i64>,
    },
    /// Merges its inputs by arrival time.
    Merge,
    /// Gives the rows of each input in turn. The text says in `EXPLAIN` what the later ones are.
    Concat(&'static str),
    /// Sorts by the last column a stream that ascends by the column before it, which is never larger.
    Postpone,
    /// Ends its first input after the rows whose numbers are below a chance, which the second input gives. The last column
    /// has the times, and gets that chance in their place.
    Until,
    /// Draws with replacement. Its input has further columns, as [`Replacement`](crate::run::Replacement) describes them.
    Repeat {
        keys: usize,
        seed: Option<i64>,
    },
    /// Says that its input looks at all `rows` of a join, which is announced if they are many.
    FullPass {
        rows: LogicalPlan,
        obstacle: Option<Obstacle>,
    },
    /// Reaches a far offset by a first run that gives only arrival times, and a second that starts at the last of them.
    Resume,
    /// Gives the one row of `random_join_count`.
    Count(Counting),
    /// Gives the rows of `random_join_estimate`. It is a leaf, since it asks for its samples while it runs.
    Estimate(Arc<EstimateNode>),
    /// Gives the rows of its first input, or those of another input if the first turns out not to suit them.
    Choose(Choice),
    /// Fails with this message. It is an alternative where no other plan would give a right sample.
    Refuse(&'static str),
}

/// When [`Operator::Choose`] leaves its first input. No choice favours one row of the result over another, so none
/// biases the sample.
#[derive(Debug, Clone)]
pub(super) enum Choice {
    /// When that input gives one of the `signals`, each of which stands for one further input. The first of those
    /// runs at once if there are `avoided` joins, which it computes, and all of them are small.
    OnSignal { reason: &'static str, signals: Vec<SwitchPlan>, avoided: Vec<LogicalPlan>, is_seeded: bool },
    /// When that input fails in a way that computing the query may avoid. There may be no second input.
    OnFailure {
        /// Whether the second input gives the same order, or there is no seed.
        keeps_the_seed: bool,
        /// Whether the second input is a sort. That would hold all rows of a limit, so the first input may do so too.
        is_sort: bool,
        /// What keeps the query from being decomposed, if the first input computes it.
        obstacle: Option<Obstacle>,
        /// What to try in shards first, if the failure is a lack of memory.
        retry: Option<Retry>,
    },
    /// When the joins of that input run out of memory. It has no second input, and its rows are then drawn in shards.
    IfTooLarge(Retry),
    /// When the rows have no end. They then have no random order, but they have a fraction.
    IfUnbounded,
    /// When that input would not leave its columns in their files until it knows the rows within its limit.
    UnlessFetchedLate,
}

/// A request with no seed, which may be planned again with more shards.
#[derive(Debug, Clone)]
pub(super) struct Retry {
    pub table: RequestTable,
    pub filters: Vec<Expr>,
}

/// A join, and how its rows are drawn.
#[derive(Debug, Clone)]
pub(super) struct JoinNode {
    pub join: LogicalJoin,
    /// What its rows must satisfy.
    pub predicates: Vec<Expr>,
    /// The same join with its ranges as predicates, until a rule has made that the first choice.
    pub unlinked: Option<Unlinked>,
    /// The predicates that a pilot sample tests, each with what another plan would do if too few rows passed.
    pub pilots: Vec<(Expr, Alternative)>,
    /// How often some of its inputs may still be joined first, one time after the other.
    pub prejoin_depth: usize,
    pub design: JoinDesign,
    pub task: Task,
    /// The options, with the final seed of this node.
    pub options: Options,
    /// The fraction and the part. An offset reaches the join when it is lowered.
    pub slice: Slice,
    /// Set when an [`Operator::Resume`] above the join is lowered.
    pub resumption: Option<Resumption>,
    pub role: Role,
    /// The branches of its union, or 1.
    pub branches: usize,
    /// Whether the first pass over large files must give every fingerprint.
    pub reads_all_fingerprints: bool,
}

/// An estimate, with the plans that it runs.
#[derive(Debug)]
pub(super) struct EstimateNode {
    pub estimator: Arc<Estimator>,
    pub exact: Vec<ExactPart>,
    pub rounds: Option<RoundPlans>,
    /// The plan that looks at every row, unless that is the exact one already.
    pub full_pass: Option<ExactPart>,
    /// Why a large join is computed, if one is.
    pub cause: Obstacle,
    /// Whether its joins must be able to spill to disk.
    pub spills: bool,
}

/// A plan with a row for every group: its keys, and then some aggregates.
#[derive(Debug)]
pub(super) struct ExactPart {
    pub plan: LogicalPlan,
    /// Their places among the keys and aggregates of the query.
    pub aggregates: Vec<usize>,
    /// Whether one of its joins may have more rows than any table.
    pub may_be_large: bool,
}

/// Gives the plan for the sample of a round.
pub(super) type RoundPlanner = dyn Fn(&RoundRequest<'_>) -> Result<LogicalPlan> + Send + Sync;

pub(super) struct RoundPlans {
    /// Measures the tails of some values. For each of those, whether it is `squared`.
    pub tails: Option<LogicalPlan>,
    pub squared: Vec<bool>,
    /// Gives the true sums of the controls, if a join tree can.
    pub controls: Option<ExactPart>,
    pub sample: Arc<RoundPlanner>,
}

impl fmt::Debug for RoundPlans {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RoundPlans").finish_non_exhaustive()
    }
}

impl JoinNode {
    pub(super) fn schema(&self) -> SchemaRef {
        if self.task == Task::Count { count_schema() } else { drawn_schema(&self.join.schema, true) }
    }
}

impl SamplePlan {
    /// A node with the columns of `schema`.
    pub(super) fn new(operator: Operator, inputs: Vec<Self>, schema: SchemaRef) -> Result<Self> {
        Ok(Self { operator, inputs, schema: Arc::new(DFSchema::try_from(schema)?) })
    }

    pub(super) fn join(node: JoinNode) -> Result<Self> {
        let schema = node.schema();
        Self::new(Operator::Join(Arc::new(node)), Vec::new(), schema)
    }

    pub(super) fn computed(plan: LogicalPlan) -> Self {
        Self { schema: Arc::clone(plan.schema()), operator: Operator::Computed(plan), inputs: Vec::new() }
    }

    /// Merges `branches` whose columns have the same names and types.
    pub(super) fn merge(branches: Vec<Self>) -> Result<Self> {
        let merged = |(place, field): (usize, &Arc<Field>)| {
            let is_nullable = branches.iter().any(|branch| branch.schema.field(place).is_nullable());
            Field::clone(field).with_nullable(is_nullable)
        };
        let fields: Vec<Field> = branches[0].schema.fields().iter().enumerate().map(merged).collect();
        Self::new(Operator::Merge, branches, Arc::new(Schema::new(fields)))
    }

    /// Puts an `operator` that keeps the columns as they are above this node and some `further` inputs.
    pub(super) fn under(self, operator: Operator, further: impl IntoIterator<Item = Self>) -> Self {
        let schema = Arc::clone(&self.schema);
        Self { operator, inputs: [self].into_iter().chain(further).collect(), schema }
    }

    pub(super) fn filter(self, predicates: Vec<Expr>) -> Self {
        if predicates.is_empty() {
            return self;
        }
        self.under(Operator::Filter { predicates, is_pinned: false }, [])
    }

    pub(super) fn project(self, columns: Vec<Expr>) -> Result<Self> {
        let schema = projection_schema(&self.placeholder(), &columns)?;
        Ok(Self { operator: Operator::Project(columns), inputs: vec![self], schema })
    }

    /// Projects some `columns`, and then the arrival `time`.
    pub(super) fn project_timed(self, mut columns: Vec<Expr>, time: Expr) -> Result<Self> {
        let mut name = arrival_field(columns.len()).name().clone();
        while columns.iter().any(|column| column.qualified_name().1 == name) {
            name.push('\'');
        }
        columns.push(time.alias(name));
        self.project(columns)
    }

    pub(super) fn lookup(self, lookup: Lookup) -> Result<Self> {
        let schema = lookup.schema_above(&self.schema);
        Self::new(Operator::Lookup(lookup), vec![self], schema)
    }

    /// Puts one of DataFusion's projections, filters or aliases above this node. A projection gains the arrival time
    /// if this node `is_timed`.
    pub(super) fn under_row_wise(self, node: &LogicalPlan, is_timed: bool) -> Result<Self> {
        match node {
            LogicalPlan::Projection(projection) if is_timed => {
                let time = self.last_column();
                self.project_timed(projection.expr.clone(), time)
            }
            LogicalPlan::Projection(projection) => self.project(projection.expr.clone()),
            LogicalPlan::SubqueryAlias(alias) => {
                // Any column after those that the alias knows keeps its name.
                let mut columns = all_columns(&self.placeholder());
                for (column, name) in columns.iter_mut().zip(alias.schema.columns()) {
                    *column = named_as(column.clone(), name);
                }
                self.project(columns)
            }
            filter => Ok(self.filter(filter.expressions())),
        }
    }

    /// This node as the first choice, which another sample replaces if it fails before its first row.
    pub(super) fn or_on_failure(self, fallback: Self, keeps_the_seed: bool) -> Self {
        self.under(
            Operator::Choose(Choice::OnFailure {
                keeps_the_seed,
                is_sort: false,
                obstacle: None,
                retry: None,
            }),
            [fallback],
        )
    }

    /// This node as the first choice, which a `sort` of all rows replaces if it fails.
    pub(super) fn or_sort_on_failure(self, sort: Self, keeps_the_seed: bool) -> Self {
        self.under(
            Operator::Choose(Choice::OnFailure {
                keeps_the_seed,
                is_sort: true,
                obstacle: None,
                retry: None,
            }),
            [sort],
        )
    }

    /// This node as the only choice. `EXPLAIN` shows the `obstacle` for which it computes its query, if there is one.
    pub(super) fn without_fallback(self, obstacle: Option<Obstacle>) -> Self {
        self.under(
            Operator::Choose(Choice::OnFailure {
                keeps_the_seed: true,
                is_sort: false,
                obstacle,
                retry: None,
            }),
            [],
        )
    }

    /// This node as the first choice, which one of the `alternatives` replaces on its signal.
    pub(super) fn or_on_signal(self, reason: &'static str, alternatives: Vec<(SwitchPlan, Self)>) -> Self {
        let (signals, alternatives): (_, Vec<Self>) = alternatives.into_iter().unzip();
        let choice = Choice::OnSignal { reason, signals, avoided: Vec::new(), is_seeded: true };
        self.under(Operator::Choose(choice), alternatives)
    }

    /// This tree as the plan for a table with this `schema`, whose columns it starts with. The operators at its top then
    /// give their rows that very schema, with its names, its metadata and its columns that cannot be NULL.
    pub(super) fn for_table(mut self, schema: &DFSchemaRef) -> Self {
        if matches!(self.operator, Operator::Choose(_) | Operator::Postpone | Operator::FullPass { .. }) {
            self.schema = Arc::clone(schema);
            self.inputs = self.inputs.into_iter().map(|input| input.for_table(schema)).collect();
        }
        self
    }

    /// This tree with a `resumption` for each of its joins, those of alternatives too.
    pub(super) fn resuming(&self, resumption: &Resumption) -> Self {
        let mut operator = self.operator.clone();
        if let Operator::Join(join) = &mut operator {
            Arc::make_mut(join).resumption = Some(resumption.clone());
        }
        let inputs = self.inputs.iter().map(|input| input.resuming(resumption)).collect();
        Self { operator, inputs, schema: Arc::clone(&self.schema) }
    }

    pub(super) fn has_shards(&self) -> bool {
        matches!(&self.operator, Operator::Join(node) if node.options.is_sharded())
            || self.inputs.iter().any(Self::has_shards)
    }

    pub(super) fn last_column(&self) -> Expr {
        last_column(&self.placeholder())
    }

    /// A logical plan with this node's columns, over which expressions can be resolved.
    pub(super) fn placeholder(&self) -> LogicalPlan {
        one_row(Arc::clone(&self.schema))
    }

    /// Applies `rule` to each node from the leaves up, but not to the alternatives of a choice. Few of those ever run,
    /// so they are rewritten only when they are lowered.
    pub(super) fn rewrite(mut self, rule: &dyn Fn(Self) -> Result<Self>) -> Result<Self> {
        let is_choice = matches!(self.operator, Operator::Choose(_));
        let rewritten = |(place, input): (usize, Self)| {
            if is_choice && place > 0 { Ok(input) } else { input.rewrite(rule) }
        };
        self.inputs = self.inputs.into_iter().enumerate().map(rewritten).collect::<Result<_>>()?;
        rule(self)
    }
}
