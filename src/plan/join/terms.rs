//! Writes a number that is computed from several inputs as a sum of products, each of whose factors reads one input.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::power;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, TryCast, cast, lit};

use crate::costs::order::MOST_WEIGHT_TERMS;
use crate::spec::LogicalJoin;
use crate::support::logical::{keeps_every_value, unaliased};

/// Floats to be multiplied and then added up. One product is the number itself. A sum of several is at least the number,
/// wherever no factor is negative.
pub(in crate::plan) type Terms = Vec<Vec<Expr>>;

/// The first input that has all columns of `factor`. It may be one that some results lack.
pub(in crate::plan) fn input_of_factor(join: &LogicalJoin, factor: &Expr) -> Option<usize> {
    (0..join.inputs.len()).find(|&input| join.where_present(input, factor).is_some())
}

pub(in crate::plan) struct Factoriser<'a> {
    join: &'a LogicalJoin,
    pub schema: DFSchema,
    /// Whether there may be sums and powers. Order version 1 knows only products.
    expands: bool,
}

impl<'a> Factoriser<'a> {
    pub(in crate::plan) fn new(join: &'a LogicalJoin, expands: bool) -> Result<Self> {
        Ok(Self { join, schema: DFSchema::try_from(join.schema.clone())?, expands })
    }

    pub(in crate::plan) fn terms(&self, number: &Expr) -> Option<Terms> {
        let data_type = number.get_type(&self.schema).ok().filter(DataType::is_numeric)?;
        if input_of_factor(self.join, number).is_some() {
            return Some(vec![vec![cast(number.clone(), DataType::Float64)]]);
        }
        let terms = match unaliased(number) {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let (left, right) = (self.terms(left)?, self.terms(right)?);
                match (op, &right[..]) {
                    (Operator::Plus, _) if self.expands => [left, right].concat(),
                    (Operator::Multiply, _) => product(&left, &right),
                    (Operator::Divide, [divisors]) if data_type.is_floating() => {
                        product(&left, &[divisors.iter().map(|factor| lit(1.0) / factor.clone()).collect()])
                    }
                    _ => return None,
                }
            }
            Expr::ScalarFunction(call) if self.expands && data_type == DataType::Float64 => {
                match (call.name(), &call.args[..]) {
                    ("sqrt", [base]) => raised(self.terms(base)?, 0.5)?,
                    ("power", [base, Expr::Literal(exponent, _)]) => {
                        let Ok(ScalarValue::Float64(exponent)) = exponent.cast_to(&DataType::Float64) else {
                            return None;
                        };
                        raised(self.terms(base)?, exponent?)?
                    }
                    _ => return None,
                }
            }
            Expr::Cast(Cast { expr, .. }) | Expr::TryCast(TryCast { expr, .. })
                if keeps_every_value(&expr.get_type(&self.schema).ok()?, &data_type) =>
            {
                self.terms(expr)?
            }
            _ => return None,
        };
        (terms.len() <= MOST_WEIGHT_TERMS).then_some(terms)
    }
}

fn product(left: &[Vec<Expr>], right: &[Vec<Expr>]) -> Terms {
    left.iter().flat_map(|a| right.iter().map(move |b| [&a[..], b].concat())).collect()
}

/// A power of a product is a product. That of a sum of n terms is at most the sum of their powers, times n to the power
/// of one less than an `exponent` above 1.
fn raised(terms: Terms, exponent: f64) -> Option<Terms> {
    let margin = (terms.len() as f64).powf((exponent - 1.0).max(0.0));
    let is_bounded = exponent.is_normal() && (exponent > 0.0 || terms.len() == 1);
    let raise = |factors: Vec<Expr>| {
        let powers = factors.into_iter().map(|factor| power(factor, lit(exponent)));
        powers.chain((margin > 1.0).then(|| lit(margin))).collect()
    };
    is_bounded.then(|| terms.into_iter().map(raise).collect())
}
