//! Aggregates a join with no cycle in one pass up its join tree, as Yannakakis's algorithm does.
//!
//! Each input is joined with the *messages* of its children, and grouped by the keys that it shares with its parent. That
//! is its own message: for each key, the number of rows of its subtree and their measures. So no join has more rows than an
//! input, unless values that the groups read must be carried up from below the root.

use std::collections::{BTreeMap, BTreeSet};

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::{count, max, min, sum};
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when,
};
use renum::{LinkKind, Relation};

use super::measures::{Fold, Measure};
use crate::plan::decompose::Branch;
use crate::plan::join::Predicates;
use crate::spec::{ColumnRef, LogicalJoin, links_above};
use crate::support::arrays::decoded_type;
use crate::support::grouping::canonical;
use crate::support::logical::{filtered, null_of, project};
use crate::support::stack::with_room;

/// The digits of what one row adds to a sum of decimals. DataFusion's sum wraps around, but not before 10^10 of those.
const TERM_DIGITS: u8 = 28;

pub(super) struct JoinTree<'a> {
    join: &'a LogicalJoin,
    pub root: usize,
    /// The predicates of each input.
    predicates: Vec<Vec<Expr>>,
    edges: Vec<Edge>,
}

struct Edge {
    parent: usize,
    child: usize,
    kind: LinkKind,
    /// The values of the child and of the parent that must be equal.
    keys: Vec<[Expr; 2]>,
}

/// What a pass computes.
pub(super) struct Pass<'a> {
    /// The values of single inputs that it groups by.
    pub groups: &'a [(usize, Expr)],
    pub measures: &'a [Measure],
}

/// The column of the root's message that has the value at this `place` among the groups of a pass.
pub(super) fn group_name(place: usize) -> String {
    format!("random_join#group{place}")
}

/// The column of the message of `input` that has the measure at this `place`, or its number of rows.
pub(super) fn measure_name(input: usize, place: Option<usize>) -> String {
    format!("random_join#{input}#{}", place.map_or_else(|| "rows".to_owned(), |place| place.to_string()))
}

impl<'a> JoinTree<'a> {
    /// `None` if `branch` has a cycle, or a condition across inputs that is no equality. A `root` that is attached to another
    /// input gives way to that.
    pub(super) fn of(branch: &'a Branch, root: usize) -> Result<Option<Self>> {
        let (join, placed) = (&branch.join, Predicates::place(&branch.join, &branch.predicates)?);
        if !(placed.across.is_empty() && branch.lookups.is_empty() && branch.last_predicates.is_empty()) {
            return Ok(None);
        }
        let root = links_above(&join.links, root).last().map_or(root, |link| link.parent);
        let mut edges = edges_of_keys(join, root);
        for link in &join.links {
            let keys = link.comparisons.iter().map(|comparison| {
                let side = |input, column| as_key(join, ColumnRef { input, column }, &comparison.data_type);
                let sides = [side(link.child, comparison.child)?, side(link.parent, comparison.parent)?];
                (comparison.relation == Relation::Equal).then_some(sides)
            });
            edges = edges.zip(keys.collect()).map(|(mut edges, keys)| {
                edges.push(Edge { parent: link.parent, child: link.child, kind: link.kind, keys });
                edges
            });
        }
        Ok(edges.map(|edges| Self { join, root, predicates: placed.on_inputs, edges }))
    }

    /// The message of `input`. It has the keys of its `edge`, the groups and the measures of its subtree, and its rows.
    pub(super) fn message(&self, input: usize, pass: &Pass<'_>) -> Result<LogicalPlan> {
        let mut rows = filtered(self.join.inputs[input].plan.clone(), &self.predicates[input])?;
        for edge in self.edges_below(input) {
            rows = joined(with_room(|| self.message(edge.child, pass))?, rows, edge)?;
        }
        let to_parent = self.edges.iter().filter(|edge| edge.child == input).flat_map(|edge| &edge.keys);
        let mut keys: Vec<_> =
            to_parent.enumerate().map(|(place, [key, _])| (key_name(input, place), key.clone())).collect();
        for (place, (holder, value)) in pass.groups.iter().enumerate() {
            let value = match self.edges_below(input).find(|edge| self.is_within(*holder, edge.child)) {
                Some(edge) => {
                    or_if_absent(edge, ident(group_name(place)), || self.without_row(*holder, value))?
                }
                None if *holder == input => canonical(value.clone(), &value.get_type(rows.schema())?),
                None => continue,
            };
            keys.push((group_name(place), value));
        }

        let has_decimals = pass.measures.iter().any(|measure| measure.fold == Fold::Decimals);
        let all_rows = Measure {
            fold: if has_decimals { Fold::Decimals } else { Fold::Floats },
            factors: BTreeMap::new(),
        };
        let measures =
            pass.measures.iter().enumerate().filter(|(_, measure)| self.has_factor(measure, input));
        let (mut columns, mut folds) = (Vec::new(), Vec::new());
        for (place, measure) in
            measures.map(|(place, measure)| (Some(place), measure)).chain([(None, &all_rows)])
        {
            let (name, term) =
                (measure_name(input, place), ident(format!("{}#term", measure_name(input, place))));
            let Some(value) = self.term(input, measure, place)? else {
                folds.push(count(lit(1)).alias(name));
                continue;
            };
            let (value, fold): (Expr, fn(Expr) -> Expr) = match (measure.fold, value.get_type(rows.schema())?)
            {
                (Fold::Min, _) => (value, min),
                (Fold::Max, _) => (value, max),
                (_, DataType::Decimal128(digits, scale)) if digits > TERM_DIGITS => {
                    (cast(value, DataType::Decimal128(TERM_DIGITS, scale)), sum)
                }
                _ => (value, sum),
            };
            columns.push(value.alias(term.qualified_name().1));
            folds.push(fold(term).alias(name));
        }
        // A key that is carried up keeps its name, which its expression reads.
        let names: Vec<Expr> = keys.iter().map(|(name, _)| ident(name)).collect();
        let rows = project(rows, keys.into_iter().map(|(name, value)| value.alias(name)).chain(columns))?;
        LogicalPlanBuilder::new(rows).aggregate(names, folds)?.build()
    }

    /// What a row of `input` adds to a `measure`, once it is joined with its children's messages. `None` for 1.
    fn term(&self, input: usize, measure: &Measure, place: Option<usize>) -> Result<Option<Expr>> {
        let mut factors = Vec::from_iter(measure.factors.get(&input).cloned());
        for edge in
            self.edges_below(input).filter(|edge| matches!(edge.kind, LinkKind::Inner | LinkKind::Optional))
        {
            if self.has_factor(measure, edge.child) {
                let absent = || {
                    let below =
                        measure.factors.iter().filter(|(holder, _)| self.is_within(**holder, edge.child));
                    let factors = below.map(|(&holder, factor)| self.without_row(holder, factor));
                    Ok(factors
                        .collect::<Result<Vec<_>>>()?
                        .into_iter()
                        .reduce(|a, b| a * b)
                        .unwrap_or(lit(1)))
                };
                factors.push(or_if_absent(edge, ident(measure_name(edge.child, place)), absent)?);
            } else if matches!(measure.fold, Fold::Decimals | Fold::Floats) {
                let rows = ident(measure_name(edge.child, None));
                let rows = if edge.kind == LinkKind::Optional { coalesce(vec![rows, lit(1)]) } else { rows };
                let is_float = measure.fold == Fold::Floats;
                factors
                    .push(cast(rows, if is_float { DataType::Float64 } else { DataType::Decimal128(38, 0) }));
            }
        }
        Ok(factors.into_iter().reduce(|a, b| a * b))
    }

    fn edges_below(&self, input: usize) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| edge.parent == input)
    }

    /// Whether `input` is in the subtree of `top`.
    fn is_within(&self, input: usize, top: usize) -> bool {
        let parent = |&input: &usize| Some(self.edges.iter().find(|edge| edge.child == input)?.parent);
        std::iter::successors(Some(input), parent).any(|above| above == top)
    }

    fn has_factor(&self, measure: &Measure, top: usize) -> bool {
        measure.factors.keys().any(|&holder| self.is_within(holder, top))
    }

    /// A `value` of `input` in a result that has no row of it.
    fn without_row(&self, input: usize, value: &Expr) -> Result<Expr> {
        let schema = self.join.inputs[input].plan.schema();
        let emptied = value.clone().transform_up(|term| match term {
            Expr::Column(_) => Ok(Transformed::yes(null_of(&term.get_type(schema)?))),
            other => Ok(Transformed::no(other)),
        });
        emptied.data()
    }
}

/// A `value` from the message over `edge`, or what it is where an optional child is `absent`.
fn or_if_absent(edge: &Edge, value: Expr, absent: impl FnOnce() -> Result<Expr>) -> Result<Expr> {
    if edge.kind != LinkKind::Optional {
        return Ok(value);
    }
    when(ident(measure_name(edge.child, None)).is_not_null(), value).otherwise(absent()?)
}

fn key_name(input: usize, place: usize) -> String {
    format!("random_join#{input}#key{place}")
}

/// The `rows` of a parent with the `message` over its `edge`, which is the side that is held in memory.
fn joined(message: LogicalPlan, rows: LogicalPlan, edge: &Edge) -> Result<LogicalPlan> {
    let join_type = match edge.kind {
        LinkKind::Inner => JoinType::Inner,
        LinkKind::Optional => JoinType::Right,
        LinkKind::Semi => JoinType::RightSemi,
        LinkKind::Anti => JoinType::RightAnti,
    };
    let equalities = edge
        .keys
        .iter()
        .enumerate()
        .map(|(place, [_, key])| ident(key_name(edge.child, place)).eq(key.clone()));
    // A message with no keys has a row even if its subtree has none.
    let has_rows = edge.keys.is_empty().then(|| ident(measure_name(edge.child, None)).gt(lit(0)));
    LogicalPlanBuilder::new(message).join_on(rows, join_type, equalities.chain(has_rows))?.build()
}

/// The column at `place` as a key of this `data_type`. `None` for a float among integers, which no cast compares exactly.
fn as_key(join: &LogicalJoin, place: ColumnRef, data_type: &DataType) -> Option<Expr> {
    let column = join.column_at(place).cast_to(data_type, join.inputs[place.input].plan.schema()).ok()?;
    let is_exact = data_type.is_floating() || !decoded_type(join.type_at(place)).is_floating();
    is_exact.then(|| canonical(column, data_type))
}

/// The edges between the inputs that no link attaches, by the GYO reduction. `None` if their keys form a cycle.
fn edges_of_keys(join: &LogicalJoin, root: usize) -> Option<Vec<Edge>> {
    let is_free = |input: &usize| join.links.iter().all(|link| link.child != *input);
    let (mut left, mut edges): (BTreeSet<usize>, _) =
        ((0..join.inputs.len()).filter(is_free).collect(), Vec::new());
    let place_in =
        |key: usize, input: usize| join.keys[key].places.iter().copied().find(|place| place.input == input);
    while left.len() > 1 {
        let as_ear = |&child: &usize| {
            let others =
                || [root].into_iter().chain(left.iter().copied()).filter(move |&other| other != child);
            let is_shared = |&key: &usize| {
                place_in(key, child).is_some() && others().any(|other| place_in(key, other).is_some())
            };
            let shared: Vec<usize> = (0..join.keys.len()).filter(is_shared).collect();
            let parent =
                others().find(|&parent| shared.iter().all(|&key| place_in(key, parent).is_some()))?;
            let side = |key: usize, input| as_key(join, place_in(key, input)?, &join.keys[key].data_type);
            let keys = shared.iter().map(|&key| Some([side(key, child)?, side(key, parent)?]));
            Some(Edge { parent, child, kind: LinkKind::Inner, keys: keys.collect::<Option<_>>()? })
        };
        let edge = left.iter().filter(|&&input| input != root).find_map(as_ear)?;
        left.remove(&edge.child);
        edges.push(edge);
    }
    Some(edges)
}
