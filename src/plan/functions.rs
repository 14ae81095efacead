//! Scalar functions that only this crate's own plans call. No session has them under a name.

use std::sync::Arc;

use arrow::array::Float64Array;
use arrow::datatypes::DataType;
use datafusion::common::cast::as_float64_array;
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::support::fingerprint::mix;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Helper {
    /// Returns its argument, and fails if that is no weight.
    CheckedWeight,
    /// A uniform number from 0 to below 1. It is a hash of a float, and so unrelated to the order of those.
    Scrambled,
    /// Returns its first argument. The others are columns, which keep it from being moved to where they are not.
    Pinned,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function(Helper, Signature);

impl Helper {
    pub(crate) fn call(self, arguments: Vec<Expr>) -> Expr {
        self.function().call(arguments)
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn named(name: &str) -> Option<ScalarUDF> {
        [Self::CheckedWeight, Self::Scrambled, Self::Pinned]
            .map(Self::function)
            .into_iter()
            .find(|own| own.name() == name)
    }

    fn function(self) -> ScalarUDF {
        Function(self, Signature::variadic_any(Volatility::Immutable)).into()
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &'static str {
        match self.0 {
            Helper::CheckedWeight => "random_join#weight",
            Helper::Scrambled => "random_join#scrambled",
            Helper::Pinned => "random_join#pinned",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let first = arguments.args[0].to_array(arguments.number_rows)?;
        Ok(ColumnarValue::Array(match self.0 {
            Helper::CheckedWeight => check(as_float64_array(&first)?).map(|()| first)?,
            Helper::Scrambled => {
                let unit = 0.5_f64.powi(53);
                let numbers: Float64Array =
                    as_float64_array(&first)?.unary(|own| (mix(own.to_bits()) >> 11) as f64 * unit);
                Arc::new(numbers)
            }
            Helper::Pinned => first,
        }))
    }
}

fn check(weights: &Float64Array) -> Result<()> {
    match weights.iter().flatten().find(|weight| !(0.0..f64::INFINITY).contains(weight)) {
        Some(weight) => exec_err!(
            "random_join: a row has the weight {weight}, and a weight must not be negative, NaN or infinite; \
             leave such rows out with WHERE, or give them another weight"
        ),
        None => Ok(()),
    }
}
