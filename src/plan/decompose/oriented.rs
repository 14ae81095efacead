//! Any of DataFusion's joins, seen from the side whose rows are kept.

use std::ops::Range;

use arrow::datatypes::{Field, Schema};
use datafusion::common::{Column, DFSchema, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{split_binary, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, Operator, binary_expr, build_join_schema,
};
use renum::Relation;

use super::conditions::alternatives;
use super::ranges::without_differences;
use crate::plan::analysis::{comparison, is_movable};
use crate::support::grouping::null_safe_equalities;
use crate::support::logical::{all_columns, null_of, project, substitute};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::plan) enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
    /// Each row once, with whether it has a match.
    Mark,
    /// Only those rows of a left join that have no match.
    Unmatched,
}

#[derive(Clone)]
pub(in crate::plan) struct OrientedJoin<'a> {
    pub kept: &'a LogicalPlan,
    pub other: &'a LogicalPlan,
    pub kind: JoinKind,
    /// Over [`Self::kept_columns`] and [`Self::other_columns`].
    pub conditions: Vec<Expr>,
    /// Whether the kept side is the join's right one.
    is_swapped: bool,
    /// Whether it is a `NOT IN`, for which a NULL on either side counts as a match.
    is_null_aware: bool,
    /// Whether NULLs match in its keys, as they do in `EXCEPT` and `INTERSECT`.
    pub(super) matches_nulls: bool,
    /// The columns of the join's left side, and then those of its right.
    schema: DFSchema,
}

impl<'a> OrientedJoin<'a> {
    /// `None` if `join` compares in a way that no layout does. Keys on which NULLs match count as such, unless it
    /// `knows_null_keys`.
    pub(in crate::plan) fn of(join: &'a Join, knows_null_keys: bool) -> Result<Option<Self>> {
        let (kind, is_swapped) = match join.join_type {
            JoinType::Inner => (JoinKind::Inner, false),
            JoinType::Full => (JoinKind::Full, false),
            JoinType::Left | JoinType::Right => (JoinKind::Left, join.join_type == JoinType::Right),
            JoinType::LeftSemi | JoinType::RightSemi => {
                (JoinKind::Semi, join.join_type == JoinType::RightSemi)
            }
            JoinType::LeftAnti | JoinType::RightAnti => {
                (JoinKind::Anti, join.join_type == JoinType::RightAnti)
            }
            JoinType::LeftMark | JoinType::RightMark => {
                (JoinKind::Mark, join.join_type == JoinType::RightMark)
            }
        };
        let matches_nulls = join.null_equality == NullEquality::NullEqualsNull;
        let is_plain = (knows_null_keys || !matches_nulls)
            && join.on.iter().all(|(left, right)| is_movable(left) && is_movable(right))
            && (!join.null_aware || (join.on.len() == 1 && join.filter.is_none()));
        if !is_plain {
            return Ok(None);
        }
        let (left, right) = (join.left.schema(), join.right.schema());
        let fields = left.fields().iter().chain(right.fields()).enumerate();
        let fields =
            fields.map(|(place, field)| Field::clone(field).with_name(format!("{}#{place}", field.name())));
        let schema = DFSchema::try_from(Schema::new(fields.collect::<Vec<_>>()))?;
        let columns: Vec<Expr> = schema.columns().into_iter().map(Expr::Column).collect();

        let mut conditions = Vec::new();
        for (a, b) in &join.on {
            let b = substitute(b.clone(), right, &columns[left.fields().len()..])?;
            let op = if matches_nulls { Operator::IsNotDistinctFrom } else { Operator::Eq };
            conditions.push(binary_expr(substitute(a.clone(), left, &columns)?, op, b));
        }
        if let Some(filter) = &join.filter {
            let Ok(both) = build_join_schema(left, right, &JoinType::Inner) else {
                return Ok(None);
            };
            conditions.push(substitute(filter.clone(), &both, &columns)?);
        }
        let (kept, other) = if is_swapped { (&join.right, &join.left) } else { (&join.left, &join.right) };
        let is_null_aware = join.null_aware;
        let mut oriented = Self {
            kept,
            other,
            kind,
            conditions: Vec::new(),
            is_swapped,
            is_null_aware,
            matches_nulls,
            schema,
        };
        for condition in conditions {
            let is_other = |a: &Expr, b: &Expr| {
                oriented.is_over_other(a).filter(|&is_other| oriented.is_over_other(b) == Some(!is_other))
            };
            let condition = without_differences(condition, &oriented.schema, is_other)?;
            for condition in split_conjunction_owned(condition) {
                let keys = oriented.null_safe_keys(&condition).filter(|_| knows_null_keys);
                oriented.conditions.extend(keys.unwrap_or_else(|| vec![condition]));
            }
        }
        let has_key = oriented.conditions.iter().any(|condition| oriented.as_equality(condition).is_some());
        Ok(Some(oriented).filter(|_| has_key || !matches_nulls))
    }

    /// The equalities that say the same as `condition`, if that is an `IS NOT DISTINCT FROM` between the two sides.
    fn null_safe_keys(&self, condition: &Expr) -> Option<Vec<Expr>> {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::IsNotDistinctFrom, right }) = condition.clone()
        else {
            return None;
        };
        self.kept_first(&left, &right).filter(|_| is_movable(condition))?;
        if !self.is_nullable(&left) || !self.is_nullable(&right) {
            return Some(vec![Expr::eq(*left, *right)]);
        }
        let data_type = left
            .get_type(&self.schema)
            .ok()
            .filter(|left| right.get_type(&self.schema).is_ok_and(|right| right == *left))?;
        null_safe_equalities(*left, *right, &data_type)
    }

    /// Whether a random join might look at far fewer pairs than those that share a key.
    pub(in crate::plan) fn has_a_band_or_alternatives(&self) -> bool {
        let compared = self.conditions.iter().filter_map(comparison);
        compared.filter(|compared| compared.1 != Relation::Equal).count() > 1 || self.disjuncts().len() > 1
    }

    /// The left join directly below `filter`, if that wants a NULL in a column in which no match has one.
    pub(in crate::plan) fn below(filter: &'a Filter) -> Result<Option<Self>> {
        let LogicalPlan::Join(join) = &*filter.input else {
            return Ok(None);
        };
        let Some(oriented) = Self::of(join, false)?.filter(|oriented| oriented.kind == JoinKind::Left) else {
            return Ok(None);
        };
        let columns = oriented.in_order(oriented.kept_columns(), oriented.other_columns());
        let predicate = substitute(filter.predicate.clone(), &join.schema, &columns)?;
        let has_no_match = split_conjunction(&predicate)
            .into_iter()
            .any(|condition| matches!(condition, Expr::IsNull(column) if oriented.is_set_in_a_match(column)));
        Ok(has_no_match.then_some(Self { kind: JoinKind::Unmatched, ..oriented }))
    }

    fn is_set_in_a_match(&self, column: &Expr) -> bool {
        let is_column =
            |side: &Expr| side == column || matches!(side, Expr::Cast(cast) if *cast.expr == *column);
        let is_compared =
            self.conditions.iter().filter_map(comparison).any(|(a, _, b)| is_column(a) || is_column(b));
        self.other_columns().contains(column) && (is_compared || !self.is_nullable(column))
    }

    fn is_nullable(&self, value: &Expr) -> bool {
        value.nullable(&self.schema).unwrap_or(true)
    }

    /// This join, seen from the other side.
    pub(in crate::plan) fn swapped(&self) -> Self {
        Self { kept: self.other, other: self.kept, is_swapped: !self.is_swapped, ..self.clone() }
    }

    fn columns_of(&self, is_right: bool) -> Vec<Expr> {
        let left = if self.is_swapped { self.other } else { self.kept }.schema().fields().len();
        let places = if is_right { left..self.schema.fields().len() } else { 0..left };
        places.map(|place| Expr::Column(self.schema.qualified_field(place).into())).collect()
    }

    pub(in crate::plan) fn kept_columns(&self) -> Vec<Expr> {
        self.columns_of(self.is_swapped)
    }

    pub(in crate::plan) fn other_columns(&self) -> Vec<Expr> {
        self.columns_of(!self.is_swapped)
    }

    /// What a row without a match has for the other side's columns.
    pub(in crate::plan) fn nulls(&self) -> Vec<Expr> {
        self.other.schema().fields().iter().map(|field| null_of(field.data_type())).collect()
    }

    /// Where the columns of the kept side are among those of both.
    pub(super) fn kept_places(&self) -> Range<usize> {
        let first = if self.is_swapped { self.other.schema().fields().len() } else { 0 };
        first..first + self.kept.schema().fields().len()
    }

    /// The values of both sides, in the order of the join's own columns.
    pub(in crate::plan) fn in_order(&self, kept: Vec<Expr>, other: Vec<Expr>) -> Vec<Expr> {
        if self.is_swapped { [other, kept] } else { [kept, other] }.concat()
    }

    /// Some of its `conditions` over these values for the columns of each side.
    pub(super) fn bound(&self, conditions: &[Expr], kept: &[Expr], other: &[Expr]) -> Result<Vec<Expr>> {
        let columns = self.in_order(kept.to_vec(), other.to_vec());
        conditions.iter().map(|condition| substitute(condition.clone(), &self.schema, &columns)).collect()
    }

    /// Whether `value` is over the other side. `None` if it is over both, or neither.
    pub(super) fn is_over_other(&self, value: &Expr) -> Option<bool> {
        let is_other = |column: &Column| {
            self.schema
                .maybe_index_of_column(column)
                .is_some_and(|place| !self.kept_places().contains(&place))
        };
        let sides: Vec<bool> = value.column_refs().into_iter().map(is_other).collect();
        sides.first().copied().filter(|first| sides.iter().all(|side| side == first))
    }

    /// The value of the kept side and that of the other, if `condition` is an equality between the two.
    pub(super) fn as_equality<'e>(&self, condition: &'e Expr) -> Option<[&'e Expr; 2]> {
        comparison(condition)
            .filter(|compared| compared.1 == Relation::Equal)
            .and_then(|(a, _, b)| self.kept_first(a, b))
    }

    /// The values of the kept side that are compared with the other, in any alternative of any condition.
    pub(super) fn compared_values(&self) -> Vec<Expr> {
        let options = self.conditions.iter().flat_map(|condition| split_binary(condition, Operator::Or));
        let compared = options.flat_map(split_conjunction).filter_map(comparison);
        compared.filter_map(|(a, _, b)| Some(self.kept_first(a, b)?[0].clone())).collect()
    }

    fn kept_first<'e>(&self, a: &'e Expr, b: &'e Expr) -> Option<[&'e Expr; 2]> {
        match (self.is_over_other(a)?, self.is_over_other(b)?) {
            (false, true) => Some([a, b]),
            (true, false) => Some([b, a]),
            _ => None,
        }
    }

    /// The join condition in disjunctive form: two rows match if they satisfy all conditions of any disjunct.
    pub(in crate::plan) fn disjuncts(&self) -> Vec<Vec<Expr>> {
        if let Some((a, _, b)) = self.conditions.first().and_then(comparison).filter(|_| self.is_null_aware) {
            let nulls = [a, b].into_iter().filter(|side| self.is_nullable(side));
            return [self.conditions.clone()]
                .into_iter()
                .chain(nulls.map(|side| vec![side.clone().is_null()]))
                .collect();
        }
        for (place, condition) in self.conditions.iter().enumerate() {
            if let Some(options) = alternatives(condition, |value| self.is_over_other(value).map(usize::from))
            {
                let others = [&self.conditions[..place], &self.conditions[place + 1..]].concat();
                return options
                    .into_iter()
                    .map(|option| [split_conjunction_owned(option), others.clone()].concat())
                    .collect();
            }
        }
        vec![self.conditions.clone()]
    }

    /// The rows of the other side, under the names that the conditions know its columns by.
    pub(in crate::plan) fn other_rows(&self) -> Result<LogicalPlan> {
        project(self.other.clone(), Self::renaming(all_columns(self.other), &self.other_columns()))
    }

    /// The `columns` of one side, under the `names` that the conditions know them by.
    pub(in crate::plan) fn renaming(columns: Vec<Expr>, names: &[Expr]) -> Vec<Expr> {
        let names = names.iter().filter_map(Expr::try_as_col);
        columns.into_iter().zip(names).map(|(column, name)| column.alias(&name.name)).collect()
    }
}
