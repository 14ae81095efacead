//! `TABLESAMPLE`, from the marker that stands for it in a plan.

use arrow::datatypes::DataType;
use datafusion::common::plan_datafusion_err;
use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};

use super::lost::has_weights;
use super::requests::Requests;
use crate::spec::{Cut, Draw, Fraction, Options};
use crate::support::logical::{any_part, fold};

/// A `TABLESAMPLE` as it was written.
pub(crate) struct Clause {
    pub text: String,
    /// `None` for a form that cannot be honoured.
    pub unit: Option<Unit>,
    pub quantity: Expr,
    /// NULL if there is none.
    pub seed: Expr,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Unit {
    Percent,
    Rows,
}

/// A function of a clause's quantity and seed that is always true. It is volatile, so that it stays where it is.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Marker {
    text: String,
    unit: Option<Unit>,
    signature: Signature,
}

impl ScalarUDFImpl for Marker {
    fn name(&self) -> &'static str {
        "tablesample"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ColumnarValue::Scalar(true.into()))
    }
}

fn marker_of(expr: &Expr) -> Option<(&Marker, &[Expr])> {
    let Expr::ScalarFunction(call) = expr else {
        return None;
    };
    Some((call.func.inner().downcast_ref()?, &call.args))
}

pub(super) fn has_marker(expr: &Expr) -> bool {
    any_part(expr, |part| marker_of(part).is_some())
}

impl Clause {
    /// The predicate of the filter that stands for it.
    pub(crate) fn into_marker(self) -> Expr {
        let Self { text, unit, quantity, seed } = self;
        let signature = Signature::any(2, Volatility::Volatile);
        ScalarUDF::from(Marker { text, unit, signature }).call(vec![quantity, seed])
    }

    /// The clause that this very node stands for.
    pub(super) fn of(node: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::Filter(filter) = node else {
            return None;
        };
        let (Marker { text, unit, .. }, [quantity, seed]) = marker_of(&filter.predicate)? else {
            return None;
        };
        Some(Self { text: text.clone(), unit: *unit, quantity: quantity.clone(), seed: seed.clone() })
    }

    pub(super) fn refusal(&self, complaint: &str) -> DataFusionError {
        plan_datafusion_err!("{}: {complaint}", self.text)
    }

    /// Its sample of `rows`.
    pub(super) fn sample(&self, rows: LogicalPlan, requests: Requests<'_>) -> Result<LogicalPlan> {
        if has_weights(&rows, requests.config) {
            return Err(
                self.refusal("it gives each row the same chance, and these rows have weights; write LIMIT")
            );
        }
        let seed = match text_of(&self.seed, requests.config) {
            Some(text) => {
                Some(text.parse().map_err(|_| self.refusal("the seed must be a BIGINT, such as 42"))?)
            }
            None => None,
        };
        let quantity = text_of(&self.quantity, requests.config).unwrap_or_default();
        let options = Options { seed, ..Options::default() };
        let requests = Requests { options, repeatable: seed, ..requests };
        match self.unit {
            Some(Unit::Percent) => {
                let percent = quantity.parse::<f64>().ok().filter(|percent| (0.0..=100.0).contains(percent));
                let percent =
                    percent.ok_or_else(|| self.refusal("the percentage must be a constant from 0 to 100"))?;
                requests.cut(rows, Cut::of_fraction(Fraction::first(percent / 100.0)))
            }
            Some(Unit::Rows) => {
                let count = quantity.parse::<i64>().ok().and_then(|count| usize::try_from(count).ok());
                let count =
                    count.ok_or_else(|| self.refusal("the rows must be a whole number, 0 or more"))?;
                LogicalPlanBuilder::new(requests.draw(rows, Draw::Shuffle)?).limit(0, Some(count))?.build()
            }
            None => Err(self.refusal(
                "this form is not supported; write TABLESAMPLE (10 PERCENT) or TABLESAMPLE (100 ROWS)",
            )),
        }
    }
}

/// A constant as text. `None` if it is NULL, or no constant.
fn text_of(constant: &Expr, config: &ConfigOptions) -> Option<String> {
    let value = fold(constant.clone(), config).ok()?;
    Some(value.as_literal()?.cast_to(&DataType::Utf8).ok()?.try_as_str()??.to_owned())
}
