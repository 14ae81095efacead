//! Writes the value of an aggregate as a sum of products, each of whose factors reads one input.
//!
//! A factor is NULL in a row that must not count. A product with a NULL is NULL and a sum passes over it, so the rows that
//! an aggregate ignores, and the NULL of an empty sum, come out as SQL has them.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Cast, Expr, ExprSchemable, Operator, cast, lit};

use super::rows::in_one_input;
use crate::costs::order::MOST_EXACT_TERMS;
use crate::plan::decompose::Branch;
use crate::support::logical::{keeps_every_value, only_if};

/// How the values of a measure are put together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fold {
    /// A sum with no rounding.
    Decimals,
    Floats,
    Min,
    Max,
}

/// The fold over a join's rows of a product. With no factors, it is their number.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Measure {
    pub fold: Fold,
    /// For some inputs, a value in terms of that input.
    pub factors: BTreeMap<usize, Expr>,
}

/// An input, and a value in terms of it.
type Leaf = (usize, Expr);
type Product = Vec<Leaf>;

/// The conditions that no factor of some `terms` is NULL, other than those of one `term`. A NULL makes their whole sum NULL.
fn others_present(terms: &[Product], term: &[Leaf]) -> Product {
    let may_be_null = |(_, factor): &&Leaf| !matches!(factor, Expr::Literal(value, _) if !value.is_null());
    let others = terms.iter().flatten().filter(may_be_null).filter(|factor| !term.contains(factor));
    others.map(|(input, factor)| (*input, factor.clone().is_not_null())).collect()
}

pub(super) struct Measures<'a> {
    pub branch: &'a Branch,
    pub schema: DFSchema,
    /// The input that takes the constants.
    pub root: usize,
}

impl Measures<'_> {
    /// The measures that add up to the sum of `value` over the rows that pass `filter`.
    pub(super) fn of_sum(&self, value: &Expr, filter: Option<&Expr>, fold: Fold) -> Option<Vec<Measure>> {
        let mut measures = Vec::new();
        for (conditions, value) in self.cases(value, self.conditions(filter)?)? {
            let terms = self.terms(value, fold)?;
            for term in &terms {
                measures.push(self.measure(
                    fold,
                    term,
                    &[&conditions[..], &others_present(&terms, term)].concat(),
                )?);
            }
        }
        Some(measures)
    }

    /// The measures that add up to the number of rows that pass `filter` and have a `value`.
    pub(super) fn of_count(&self, value: &Expr, filter: Option<&Expr>, fold: Fold) -> Option<Vec<Measure>> {
        let count = |(conditions, value): (Product, &Expr)| {
            self.measure(
                fold,
                &[],
                &[conditions, others_present(&self.terms(value, Fold::Decimals)?, &[])].concat(),
            )
        };
        self.cases(value, self.conditions(filter)?)?.into_iter().map(count).collect()
    }

    /// The measure for the least or the greatest `value` of one input.
    pub(super) fn of_extreme(&self, value: &Expr, filter: Option<&Expr>, fold: Fold) -> Option<Measure> {
        let value = filter.map_or_else(|| value.clone(), |filter| only_if(filter.clone(), value.clone()));
        Some(Measure { fold, factors: [self.leaf(&value)?].into() })
    }

    fn leaf(&self, value: &Expr) -> Option<Leaf> {
        in_one_input(value, self.branch, self.root)
    }

    fn conditions(&self, filter: Option<&Expr>) -> Option<Product> {
        filter.into_iter().flat_map(split_conjunction).map(|condition| self.leaf(condition)).collect()
    }

    /// The values of a `CASE` over several inputs, each with all that a row needs to have that value.
    fn cases<'v>(&self, value: &'v Expr, mut conditions: Product) -> Option<Vec<(Product, &'v Expr)>> {
        let (whens, otherwise) = match value {
            _ if self.leaf(value).is_some() => return Some(vec![(conditions, value)]),
            Expr::Cast(Cast { expr, .. }) if self.loses_nothing(expr, value) => {
                return self.cases(expr, conditions);
            }
            Expr::Case(Case { expr: None, when_then_expr, else_expr }) => (when_then_expr, else_expr),
            _ => return Some(vec![(conditions, value)]),
        };
        let mut cases = Vec::new();
        for (when, then) in whens {
            let (input, when) = self.leaf(when)?;
            cases.extend(self.cases(then, [&conditions[..], &[(input, when.clone())]].concat())?);
            conditions.push((input, when.is_not_true()));
        }
        if let Some(otherwise) = otherwise {
            cases.extend(self.cases(otherwise, conditions)?);
        }
        (cases.len() <= MOST_EXACT_TERMS).then_some(cases)
    }

    fn loses_nothing(&self, from: &Expr, to: &Expr) -> bool {
        match (from.get_type(&self.schema), to.get_type(&self.schema)) {
            (Ok(DataType::Decimal128(_, from)), Ok(DataType::Decimal128(_, to))) => from == to,
            (Ok(from), Ok(to)) => from.is_numeric() && keeps_every_value(&from, &to),
            _ => false,
        }
    }

    /// `value`, multiplied out. A product of two sums is not in floats: the terms of `(a.t - b.t) * (a.t - b.t)` cancel, and
    /// leave nothing but their rounding.
    fn terms(&self, value: &Expr, fold: Fold) -> Option<Vec<Product>> {
        let terms = |value: &Expr| self.terms(value, fold);
        if let Some(leaf) = self.leaf(value) {
            return Some(vec![vec![leaf]]);
        }
        let times = |a: Vec<Product>, b: Vec<Product>| {
            let pairs = a.iter().flat_map(|a| b.iter().map(move |b| [&a[..], b].concat()));
            let may_cancel = fold == Fold::Floats && a.len().min(b.len()) > 1;
            (a.len() * b.len() <= MOST_EXACT_TERMS && !may_cancel).then(|| pairs.collect::<Vec<_>>())
        };
        let negated = |value: &Expr| times(terms(value)?, vec![vec![(self.root, lit(-1))]]);
        let data_type = value.get_type(&self.schema).ok().filter(DataType::is_numeric)?;
        match value {
            Expr::Cast(Cast { expr, .. }) if self.loses_nothing(expr, value) => terms(expr),
            Expr::Negative(value) => negated(value),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::Plus => Some([terms(left)?, terms(right)?].concat()),
                Operator::Minus => Some([terms(left)?, negated(right)?].concat()),
                Operator::Multiply => times(terms(left)?, terms(right)?),
                Operator::Divide if data_type.is_floating() => {
                    let (input, divisor) = self.leaf(right)?;
                    times(terms(left)?, vec![vec![(input, lit(1.0) / cast(divisor, DataType::Float64))]])
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// The measure of a `product`, in the rows that satisfy all `conditions`.
    fn measure(&self, fold: Fold, product: &[Leaf], conditions: &[Leaf]) -> Option<Measure> {
        let mut factors = BTreeMap::new();
        for (input, described) in self.branch.join.inputs.iter().enumerate() {
            let of_input = |values: &[Leaf]| -> Vec<Expr> {
                values.iter().filter(|value| value.0 == input).map(|value| value.1.clone()).collect()
            };
            let number = |value: Expr| match (fold, value.get_type(described.plan.schema()).ok()?) {
                (Fold::Floats, _) => Some(cast(value, DataType::Float64)),
                (_, DataType::Decimal128(..)) => Some(value),
                (_, other) => {
                    (other.is_integer() || other.is_null()).then(|| cast(value, DataType::Decimal128(20, 0)))
                }
            };
            let numbers: Vec<Expr> = of_input(product).into_iter().map(number).collect::<Option<_>>()?;
            let factor = match (numbers.into_iter().reduce(|a, b| a * b), conjunction(of_input(conditions))) {
                (factor, Some(condition)) => Some(only_if(condition, factor.or_else(|| number(lit(1)))?)),
                (factor, None) => factor,
            };
            factors.extend(factor.map(|factor| (input, factor)));
        }
        Some(Measure { fold, factors })
    }
}
