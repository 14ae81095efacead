//! `TABLESAMPLE`. The SQL planner leaves a filter with a marker in its place, which becomes a request here.

use arrow::datatypes::DataType;
use datafusion::common::plan_datafusion_err;
use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};

use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::order::has_weights;
use crate::spec::{Draw, Fraction, Options, Slice};
use crate::support::logical::{any_subexpr, fold};

/// A `TABLESAMPLE` as it was written.
pub(crate) struct SampleClause {
    pub text: String,
    /// The unit of the quantity, or `None` for a form that cannot be honoured.
    pub unit: Option<SampleUnit>,
    pub quantity: Expr,
    /// The seed of `REPEATABLE`, or NULL if there is none.
    pub seed: Expr,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SampleUnit {
    Percent,
    Rows,
}

/// A function of a clause's quantity and seed that is always true. It is volatile, so that it stays where it is.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Marker {
    text: String,
    unit: Option<SampleUnit>,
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

pub(in crate::rewrite) fn has_marker(expr: &Expr) -> bool {
    any_subexpr(expr, |subexpr| marker_of(subexpr).is_some())
}

impl SampleClause {
    /// Returns the predicate of the filter that stands for this clause.
    pub(crate) fn into_marker(self) -> Expr {
        let Self { text, unit, quantity, seed } = self;
        let signature = Signature::any(2, Volatility::Volatile);
        ScalarUDF::from(Marker { text, unit, signature }).call(vec![quantity, seed])
    }

    /// Returns the clause that `node` stands for, if it is such a filter.
    pub(in crate::rewrite) fn of(node: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::Filter(filter) = node else {
            return None;
        };
        let (Marker { text, unit, .. }, [quantity, seed]) = marker_of(&filter.predicate)? else {
            return None;
        };
        Some(Self { text: text.clone(), unit: *unit, quantity: quantity.clone(), seed: seed.clone() })
    }

    pub(in crate::rewrite) fn refusal(&self, complaint: &str) -> DataFusionError {
        plan_datafusion_err!("{}: {complaint}", self.text)
    }

    /// Draws the sample of `rows` that this clause asks for.
    pub(in crate::rewrite) fn sample(
        &self,
        rows: LogicalPlan,
        builder: RequestBuilder<'_>,
    ) -> Result<LogicalPlan> {
        if has_weights(&rows, builder.config) {
            return Err(self.refusal(
                "it gives each row the same chance, and these rows have weights; write LIMIT, \
                 as also above replace or unique",
            ));
        }
        let seed = match text_of(&self.seed, builder.config) {
            Some(text) => {
                Some(text.parse().map_err(|_| self.refusal("the seed must be a BIGINT, such as 42"))?)
            }
            None => None,
        };
        let quantity = text_of(&self.quantity, builder.config).unwrap_or_default();
        let options = Options { seed, ..Options::default() };
        let builder = RequestBuilder { options, repeatable: seed, ..builder };
        match self.unit {
            Some(SampleUnit::Percent) => {
                let percent = quantity.parse::<f64>().ok().filter(|percent| (0.0..=100.0).contains(percent));
                let percent =
                    percent.ok_or_else(|| self.refusal("the percentage must be a constant from 0 to 100"))?;
                builder.slice(rows, Slice::of_fraction(Fraction::first(percent / 100.0)))
            }
            Some(SampleUnit::Rows) => {
                let count = quantity.parse::<i64>().ok().and_then(|count| usize::try_from(count).ok());
                let count =
                    count.ok_or_else(|| self.refusal("the rows must be a whole number, 0 or more"))?;
                LogicalPlanBuilder::new(builder.draw(rows, Draw::Shuffle)?).limit(0, Some(count))?.build()
            }
            None => Err(self.refusal(
                "this form is not supported; write TABLESAMPLE (10 PERCENT) or TABLESAMPLE (100 ROWS)",
            )),
        }
    }
}

/// Returns the value of `constant` as text, or `None` if it is NULL or no constant.
fn text_of(constant: &Expr, config: &ConfigOptions) -> Option<String> {
    let value = fold(constant.clone(), config).ok()?;
    Some(value.as_literal()?.cast_to(&DataType::Utf8).ok()?.try_as_str()??.to_owned())
}
