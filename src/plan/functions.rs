//! Scalar functions that only this crate's own plans call. No session has them under a name.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, UInt64Array};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::cast::{as_float64_array, as_int64_array, as_uint64_array};
use datafusion::common::{exec_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::costs::order::MOST_GROUP_COMBINATIONS;
use crate::run::Failure;
use crate::support::fingerprint::{fingerprints, mix};
use crate::support::logical::unaliased;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum InternalFunction {
    /// Returns its argument, and fails if that is no weight.
    CheckedWeight,
    /// The number of a row that arrives at a time. It rises with the time, and is uniform from 0 to below 1.
    Number,
    /// A uniform number from 0 to below 1. It is a hash of its arguments, and so unrelated to the order of those.
    Scrambled,
    /// The fingerprint of its arguments but the first, which counts the earlier rows that have the same. Where there are
    /// none, it is the very fingerprint that a job would compute.
    Fingerprint,
    /// Stands for the number of rows in a row's stratum, in the columns of a request. It is replaced before anything runs.
    StratumSize,
    /// Is true, and fails if its argument counts too many combinations of values for the groups of a join.
    FewGroups,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function(InternalFunction, Signature);

impl InternalFunction {
    pub(crate) fn call(self, arguments: Vec<Expr>) -> Expr {
        self.function().call(arguments)
    }

    /// The arguments of `expr`, if it is a call of this function.
    pub(crate) fn arguments_in(self, expr: &Expr) -> Option<&[Expr]> {
        let Expr::ScalarFunction(call) = unaliased(expr) else {
            return None;
        };
        self.is(&call.func).then_some(&call.args[..])
    }

    pub(crate) fn is(self, function: &ScalarUDF) -> bool {
        function.inner().downcast_ref::<Function>().is_some_and(|function| function.0 == self)
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn named(name: &str) -> Option<ScalarUDF> {
        [Self::CheckedWeight, Self::Number, Self::Scrambled, Self::Fingerprint, Self::StratumSize]
            .map(Self::function)
            .into_iter()
            .find(|function| function.name() == name)
    }

    fn function(self) -> ScalarUDF {
        let signature = match self {
            Self::StratumSize => Signature::nullary(Volatility::Volatile),
            _ => Signature::variadic_any(Volatility::Immutable),
        };
        Function(self, signature).into()
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &'static str {
        match self.0 {
            InternalFunction::CheckedWeight => "random_join#weight",
            InternalFunction::Scrambled => "random_join#scrambled",
            InternalFunction::Number => "random_join#number",
            InternalFunction::Fingerprint => "random_join#fingerprint",
            InternalFunction::StratumSize => "random_join#stratum_size",
            InternalFunction::FewGroups => "random_join#few_groups",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.0 {
            InternalFunction::CheckedWeight | InternalFunction::Number | InternalFunction::Scrambled => {
                DataType::Float64
            }
            InternalFunction::Fingerprint => DataType::UInt64,
            InternalFunction::StratumSize => DataType::Int64,
            InternalFunction::FewGroups => DataType::Boolean,
        })
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::new(Field::new(
            self.name(),
            self.return_type(&[])?,
            self.0 == InternalFunction::CheckedWeight,
        )))
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = arguments.number_rows;
        let columns = arguments.args.iter().map(|value| value.to_array(rows)).collect::<Result<Vec<_>>>()?;
        let result: ArrayRef = match self.0 {
            InternalFunction::CheckedWeight => {
                check(as_float64_array(&columns[0])?).map(|()| Arc::clone(&columns[0]))?
            }
            InternalFunction::StratumSize => return internal_err!("the size of a stratum was not replaced"),
            InternalFunction::FewGroups => {
                if as_int64_array(&columns[0])?
                    .values()
                    .iter()
                    .any(|&count| count as usize > MOST_GROUP_COMBINATIONS)
                {
                    return Err(Failure::too_many_groups());
                }
                return Ok(ColumnarValue::Scalar(true.into()));
            }
            InternalFunction::Number => {
                let number = |&time: &f64| (1.0 - (-time).exp()).min(1.0_f64.next_down());
                Arc::new(Float64Array::from_iter_values(
                    as_float64_array(&columns[0])?.values().iter().map(number),
                ))
            }
            InternalFunction::Scrambled => {
                let number = |hash: u64| (hash >> 11) as f64 * 0.5_f64.powi(53);
                Arc::new(Float64Array::from_iter_values(
                    fingerprints(&columns, rows)?.into_iter().map(number),
                ))
            }
            InternalFunction::Fingerprint => {
                let hashes = fingerprints(&columns[1..], rows)?.into_iter();
                let earlier = as_uint64_array(&columns[0])?.values().iter();
                // `mix` leaves zero as it is.
                Arc::new(UInt64Array::from_iter_values(
                    hashes.zip(earlier).map(|(hash, &rows)| hash ^ mix(rows)),
                ))
            }
        };
        Ok(ColumnarValue::Array(result))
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
