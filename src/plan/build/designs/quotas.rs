//! The rule for strata that each have a quota of their own, or whose sizes are asked for.
//!
//! The joins draw each stratum up to a bound on its quota, which they look up. The rows beyond their quotas are dropped
//! afterwards, so a row has the rank that it has with any other quota. The sizes come from a request of their own.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_all_window;
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, cast, ident, lit};

use super::branch::{largest_quotas, lookup_of_strata};
use super::full_pass::{earliest_rows, shuffled_if_ranked, with_keys};
use super::joins::{by_joins, or_full_pass};
use crate::exec::HeldRows;
use crate::plan::analysis::unique_scan;
use crate::plan::build::sample::Sample;
use crate::plan::decompose::Branch;
use crate::plan::functions::InternalFunction;
use crate::plan::tables::SharedTable;
use crate::plan::tree::{Operator, SamplePlan};
use crate::spec::obstacle::READ_ONCE;
use crate::spec::{Design, Draw, Rows, Strata, arrival_field, with_hidden};
use crate::support::logical::{
    all_columns, any_own_expr, any_subexpr, filtered, last_column, numbered_columns, project, substitute,
};

/// The column that has the size of a row's stratum.
const SIZE: &str = "random_join#size";

fn is_size(value: &Expr) -> bool {
    InternalFunction::StratumSize.arguments_in(value).is_some()
}

fn reads_size(value: &Expr) -> bool {
    any_subexpr(value, is_size)
}

pub(in crate::plan::build) fn by_quotas(sample: &Sample<'_>) -> Result<Option<SamplePlan>> {
    let (design, draw) = (sample.request().design, sample.request().draw);
    let needs_sizes = matches!(&sample.request().rows, Rows::Query(rows) if any_own_expr(rows, reads_size));
    let Some(strata) = design.groups.filter(|strata| strata.has_quota || needs_sizes) else {
        return Ok(None);
    };
    let quotas = Quotas::of(sample, strata)?;
    let (input, values) = sample.select_list()?;
    let hidden = design.split(&values);
    let known_quota = hidden.last.filter(|quota| !reads_size(quota));
    let of_joins =
        hidden.keys.iter().chain(hidden.unique).chain(hidden.weight).chain(known_quota).cloned().collect();
    let rows = with_hidden(input.clone(), numbered_columns(&input), of_joins)?;
    let with_rows = |most: u64| {
        let groups = Some(Strata { has_quota: known_quota.is_some(), rows: most, ..strata });
        sample.of_rows(
            rows.clone(),
            if draw.is_timed() { draw } else { Draw::Ranked },
            Design { groups, ..design },
        )
    };

    let (wide, table) = (with_rows(strata.rows)?, quotas.table(sample, &input)?);
    let of_sizes = table
        .as_ref()
        .map(|table| lookup_of_strata(table, &quotas.keys, rows.schema()))
        .transpose()?
        .flatten();
    let drawn = match by_joins(&wide, &rows, table.as_ref().filter(|_| strata.has_quota))? {
        Ok(_) if needs_sizes && of_sizes.is_none() => Err(READ_ONCE),
        Ok(drawn) => {
            let mut drawn = wide.for_its_table(drawn)?;
            let time = drawn.last_column();
            if let Some(lookup) = of_sizes.filter(|_| needs_sizes) {
                drawn = drawn.lookup(lookup)?;
            }
            if let Some(within) = quotas.is_within(&time, draw) {
                drawn = drawn.under(Operator::Filter { predicates: vec![within], is_pinned: true }, []);
            }
            Ok(drawn.project_timed(quotas.columns.clone(), time)?)
        }
        obstacle => obstacle,
    };
    let full_pass = || {
        let mut ranked = earliest_rows(&with_rows(u64::MAX)?, rows.clone())?;
        let time = last_column(&ranked);
        if needs_sizes {
            let (keyed, keys) = with_keys(ranked, &quotas.keys)?;
            let size = count_all_window().unalias().partition_by(keys).build()?;
            ranked = LogicalPlanBuilder::new(keyed).window([size.alias(SIZE)])?.build()?;
        }
        let columns = quotas
            .columns
            .iter()
            .cloned()
            .chain([time.clone().alias(arrival_field(hidden.drawn.len()).name())]);
        shuffled_if_ranked(
            sample,
            project(filtered(ranked, quotas.is_within(&time, draw).as_slice())?, columns)?,
        )
    };
    or_full_pass(sample, drawn, full_pass).map(Some)
}

/// The columns of a request, over the numbered columns of its input and the column [`SIZE`].
struct Quotas {
    columns: Vec<Expr>,
    keys: Vec<Expr>,
    quota: Option<Expr>,
    most_rows: u64,
}

impl Quotas {
    fn of(sample: &Sample<'_>, strata: Strata) -> Result<Self> {
        let (input, values) = sample.select_list()?;
        let numbered = all_columns(&project(input.clone(), numbered_columns(&input))?);
        let restated = |value: &Expr| -> Result<Expr> {
            let sized = substitute(value.clone(), input.schema(), &numbered)?.transform_up(|subexpr| {
                Ok(if is_size(&subexpr) { Transformed::yes(ident(SIZE)) } else { Transformed::no(subexpr) })
            });
            Ok(sized?.data)
        };
        let hidden = sample.request().design.split(&values);
        let named = |value: &Expr| Ok(restated(value)?.alias(value.qualified_name().1));
        Ok(Self {
            columns: hidden.drawn.iter().map(named).collect::<Result<_>>()?,
            keys: hidden.keys.iter().map(restated).collect::<Result<_>>()?,
            quota: hidden.last.map(restated).transpose()?,
            most_rows: strata.rows,
        })
    }

    /// The condition that a row with this `rank` is in the sample. A request for times has no ranks.
    fn is_within(&self, rank: &Expr, draw: Draw) -> Option<Expr> {
        let bounds =
            self.quota.iter().cloned().chain((self.most_rows < u64::MAX).then(|| lit(self.most_rows as f64)));
        bounds.map(|bound| rank.clone().lt_eq(bound)).reduce(Expr::and).filter(|_| draw != Draw::Times)
    }

    /// A row for each stratum of `input`, with its keys, its largest quota and its size. `None` if the rows cannot be read
    /// once more for that.
    fn table(&self, sample: &Sample<'_>, input: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let branches = sample.inspect(input.clone())?;
        // One full pass is better than computing all rows twice, where there can be one.
        let is_computed =
            matches!(&branches[..], [only] if only.is_one_input() && !only.is_cheap_to_repeat());
        let is_better_read_once = is_computed && sample.request().design.unique == 0;
        if sample.has_only_stages()
            || branches.is_empty()
            || is_better_read_once
            || !branches.iter().all(Branch::is_repeatable)
        {
            return Ok(None);
        }
        // The strata are counted apart by all that their quotas read.
        let read = self.quota.iter().flat_map(Expr::column_refs).filter(|column| column.name != SIZE);
        let mut read: Vec<_> = read.cloned().collect();
        read.sort();
        let key_name = |place: usize| format!("random_join#key{place}");
        let keys = self.keys.iter().enumerate().map(|(place, key)| key.clone().alias(key_name(place)));
        let finer: Vec<Expr> = keys.chain(read.into_iter().map(Expr::Column)).collect();
        let groups = Some(Strata { keys: finer.len(), rows: u64::MAX, has_quota: false });
        let rows = with_hidden(project(input.clone(), numbered_columns(input))?, finer.clone(), finer)?;
        let counted =
            sample.of_rows(rows, Draw::Sizes, Design { groups, ..Design::default() })?.table.into_scan()?;

        let keys: Vec<Expr> = (0..self.keys.len()).map(|place| ident(key_name(place))).collect();
        let total =
            Expr::from(WindowFunction::new(sum_udaf(), vec![cast(last_column(&counted), DataType::Int64)]));
        let (counted, keys) = with_keys(counted, &keys)?;
        let total = total.partition_by(keys.clone()).build()?.alias(SIZE);
        let sized = LogicalPlanBuilder::new(counted).window([total])?.build()?;
        let plan = largest_quotas(
            sized,
            &keys,
            self.quota.clone().unwrap_or(lit(0.0)),
            [max(ident(SIZE)).alias(SIZE)],
        )?;
        unique_scan(Arc::new(SharedTable { plan, rows: HeldRows::new(true) })).map(Some)
    }
}
