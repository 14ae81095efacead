//! Lowers a join node to its operator, with a child plan for each scan.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::columns::Columns;
use super::design::DesignColumns;
use super::gates::shrink_gates;
use super::identity::identify;
use super::passes::Passes;
use super::scans::{Scan, renumber, used_columns};
use super::variables::remarks;
use crate::exec::{RandomJoinExec, RandomJoinFetchExec, RandomJoinScanExec};
use crate::plan::analysis::is_repeatable;
use crate::plan::join::Predicates;
use crate::plan::lower::computed::Subplans;
use crate::plan::lower::files::{bytes_in_files, find_files};
use crate::plan::site::Site;
use crate::plan::tables::Pushdown;
use crate::plan::tree::JoinNode;
use crate::plan::varying::Variation;
use crate::run::SwitchPlan;
use crate::spec::obstacle::LOOKED_UP;
use crate::spec::{FingerprintSource, Input, LogicalJoin, Method, PhysicalJoin, Role, Slice, Task};

/// The operator that gives what is `needed` of `node`, or its stages if the `site` has only those.
pub(in crate::plan::lower) async fn lower_join(
    node: &JoinNode,
    needed: &Pushdown,
    site: &Site,
    subplans: Subplans<'_>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (is_staged, session) = (site.stages_join(&node.options), subplans.session);
    let is_alone = node.role == Role::Join && !node.options.is_sharded() && !is_staged;
    if node.slice.is_scattered && !is_alone {
        return Err(SwitchPlan::UNSCATTERED.into());
    }
    let (limit, partitions) = match node.task {
        Task::Count => (None, 1),
        Task::Draw | Task::Sort => (needed.limit, session.config().target_partitions()),
    };
    let mut logical = node.join.clone();
    if node.options.is_sharded() {
        shrink_gates(&mut logical)?;
    }
    let fingerprints = fingerprint_sources(node, &mut logical, is_staged)?;
    let design = DesignColumns::add_to(&mut logical, &node.design)?;
    let Draft { mut join, mut scans, others } =
        Draft::new(node, &logical, &design, fingerprints, needed, is_staged, session)?;
    let mut children = plan_scans(&logical, &mut join, &scans, subplans).await?;

    let pool = site.pool_size(session).unwrap_or(usize::MAX);
    let must_repeat = node.options.seed.is_some();
    let may_reread = !is_staged && !node.reads_all_fingerprints;
    let passes = Passes { limit, likely_limit: needed.likely_limit, pool, may_reread, must_repeat };
    for (scan, child) in scans.iter_mut().zip(&children) {
        if scan.is_repeatable() && bytes_in_files(child).is_some_and(|bytes| passes.is_large(bytes)) {
            let (label, rows) = (&logical.inputs[scan.input].label, scan.rows()?);
            // DataFusion's own plan then reports any error that matters.
            scan.files =
                find_files(label, &rows, site.is_on_cluster(), session).await.ok().flatten().map(Arc::new);
        }
    }
    let fetch = passes.plan(&mut join, &mut scans);
    finish_scans(&mut join, scans, &mut children);
    for other in others {
        children.push(subplans.plan(&other, Some(LOOKED_UP)).await?);
    }

    let drawn = match site {
        Site::Stages(stager) => stager.stages(join, children, limit, session).await?,
        Site::Process | Site::Task => Arc::new(RandomJoinExec::new(join, children, limit, partitions)),
    };
    Ok(match fetch {
        Some(fetch) => Arc::new(RandomJoinFetchExec::new(Arc::new(fetch), drawn, limit)),
        None => drawn,
    })
}

/// Where the fingerprints of each input of `join` would come from. An input may gain a column for them.
fn fingerprint_sources(
    node: &JoinNode,
    join: &mut LogicalJoin,
    is_staged: bool,
) -> Result<Vec<FingerprintSource>> {
    let source = |input: &mut Input| {
        if node.options.seed.is_some() || is_staged {
            identify(input, node.role, &Variation { options: node.options })
        } else {
            Ok(FingerprintSource::Columns(input.visible.clone()))
        }
    };
    join.inputs.iter_mut().map(source).collect()
}

/// A physical join that still refers to the inputs' own columns.
struct Draft<'a> {
    join: PhysicalJoin,
    scans: Vec<Scan<'a>>,
    /// The other side of each lookup that the join makes itself.
    others: Vec<LogicalPlan>,
}

impl<'a> Draft<'a> {
    fn new(
        node: &JoinNode,
        logical: &'a LogicalJoin,
        design: &DesignColumns<'_>,
        fingerprints: Vec<FingerprintSource>,
        needed: &Pushdown,
        is_staged: bool,
        session: &dyn Session,
    ) -> Result<Self> {
        let Predicates { on_inputs, across } = Predicates::place(&node.join, &node.predicates)?;
        let mut columns = Columns::of(logical, &design.columns);
        let may_tighten = node.options.has_order_version(2) && node.options.method != Some(Method::Tree);
        let is_only_unequal = may_tighten && columns.variables.tell_apart(logical, &across);
        let (strata, others) = design.strata(&columns, session)?.unzip();
        let filter = |predicate| columns.filter(predicate, &node.pilots, is_only_unequal, session);
        let mut join = PhysicalJoin {
            inputs: Vec::new(),
            scans: Vec::new(),
            task: node.task,
            variables: columns.variables.described(),
            links: columns.variables.links.clone(),
            unequal: columns.variables.unequal.clone(),
            remarks: [remarks(logical), design.remarks()].concat(),
            output: columns.select(if node.task == Task::Count { &[] } else { &needed.columns })?,
            filter: conjunction(across).map(filter).transpose()?,
            slice: Slice { offset: needed.offset, ..node.slice },
            resumption: node.resumption.clone(),
            strata,
            weights: design.weights(logical, &columns, session)?,
            options: node.options,
            likely_limit: needed.likely_limit,
            role: node.role,
            branches: node.branches,
        };
        join.output.schema = Arc::new(node.schema().project(&needed.columns)?);
        if is_staged {
            // A task that is run again must draw the rows that it drew before.
            join.options.seed.get_or_insert_with(rand::random);
            // To draw on where stages have ended takes a second read of the same rows.
            let are_same = logical.inputs.iter().all(|input| is_repeatable(&input.plan))
                && !on_inputs.iter().flatten().any(Expr::is_volatile);
            join.likely_limit.take_if(|_| !are_same);
        }
        let mut scans: Vec<Scan<'_>> = Vec::new();
        for (number, (filters, fingerprints)) in on_inputs.into_iter().zip(fingerprints).enumerate() {
            let new = Scan::new(logical, number, filters);
            let scan = scans.iter().position(|known| known.has_the_rows_of(&new)).unwrap_or(scans.len());
            if scan == scans.len() {
                scans.push(new);
            }
            join.inputs.push(columns.input(number, scan, fingerprints, &join));
        }
        Ok(Self { join, scans, others: others.unwrap_or_default() })
    }
}

/// Renumbers the columns of `join` by those that its `scans` give. A scan of large files replaces its child plan.
fn finish_scans(join: &mut PhysicalJoin, scans: Vec<Scan<'_>>, children: &mut [Arc<dyn ExecutionPlan>]) {
    let used = used_columns(join, scans.len());
    renumber(join, &used);
    join.scans = scans.into_iter().zip(&used).map(|(scan, used)| scan.finish(used)).collect();
    for (child, scan) in children.iter_mut().zip(&join.scans) {
        if let Some(files) = &scan.files {
            *child = Arc::new(RandomJoinScanExec::new(Arc::clone(files), scan.columns.clone(), None));
        }
    }
    // Without a seed, whatever is read may spread the rows over shards.
    let spread: Vec<usize> =
        (0..join.inputs.len()).filter(|&input| join.options.is_sharded() && join.gives_rows(input)).collect();
    for input in spread {
        let input = &mut join.inputs[input];
        input
            .fingerprint_source
            .get_or_insert_with(|| FingerprintSource::Columns((0..used[input.scan].len()).collect()));
    }
}

/// DataFusion's plan for each scan, with all columns that the join needs.
async fn plan_scans(
    logical: &LogicalJoin,
    join: &mut PhysicalJoin,
    scans: &[Scan<'_>],
    subplans: Subplans<'_>,
) -> Result<Vec<Arc<dyn ExecutionPlan>>> {
    let used = used_columns(join, scans.len());
    let mut children = Vec::new();
    for (scan, used) in scans.iter().zip(&used) {
        let child = subplans.plan(&scan.narrowed(used)?, logical.inputs[scan.input].obstacle).await?;
        if child.boundedness().is_unbounded() {
            return plan_err!(
                "random_join: argument {}: {} is unbounded, and a uniform order needs all of its rows; \
                 give it a LIMIT in a query",
                scan.input + 1,
                logical.inputs[scan.input].label
            );
        }
        children.push(split_files(child, subplans.session)?);
    }
    Ok(children)
}

/// Has several partitions read the files of `plan`. Only a file that is read in one piece gains from that.
fn split_files(plan: Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let config = session.config_options();
    let split = plan.repartitioned(config.execution.target_partitions, config)?;
    Ok(split.filter(|_| config.optimizer.repartition_file_scans).unwrap_or(plan))
}
