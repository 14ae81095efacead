//! Decides where each predicate on a join runs: on the inputs that have its columns, or on joined rows.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, try_cast};

use crate::spec::{JoinSpec, Place};
use crate::support::arrays::decoded_type;

pub(super) struct Predicates {
    /// By input, in terms of its own columns.
    pub on_inputs: Vec<Vec<Expr>>,
    /// What no single input can check.
    pub across: Vec<Expr>,
}

impl Predicates {
    /// Each of `filters` goes to every input that has its columns.
    pub(super) fn place(spec: &JoinSpec, filters: &[Expr]) -> Result<Self> {
        let mut on_inputs =
            (0..spec.inputs.len()).map(|input| equalities(spec, input)).collect::<Result<Vec<_>>>()?;
        let mut across = Vec::new();
        for filter in filters {
            let mut is_placed = false;
            for (input, predicates) in on_inputs.iter_mut().enumerate() {
                if let Some(own) = spec.in_terms_of(input, filter) {
                    predicates.push(own);
                    is_placed = true;
                }
            }
            if !is_placed {
                across.push(filter.clone());
            }
        }
        Ok(Self { on_inputs, across })
    }
}

/// The conditions that come from one input having a key in several columns.
fn equalities(spec: &JoinSpec, input: usize) -> Result<Vec<Expr>> {
    let plan = &spec.inputs[input].plan;
    let mut equalities = Vec::new();
    for key in &spec.keys {
        let own: Vec<Place> = key.places.iter().copied().filter(|place| place.input == input).collect();
        if own.len() < 2 {
            continue;
        }
        let mut values = Vec::new();
        for place in own {
            let column = spec.column_at(place);
            if decoded_type(spec.type_at(place)).is_floating() && !key.data_type.is_floating() {
                // A float in a key of integers must be a whole number.
                let whole = try_cast(column.clone(), key.data_type.clone());
                let [rounded, exact] =
                    [whole.clone(), column].map(|value| try_cast(value, DataType::Float64));
                equalities.push(rounded.eq(exact));
                values.push(whole);
            } else {
                values.push(column.cast_to(&key.data_type, plan.schema())?);
            }
        }
        equalities.extend(values.windows(2).map(|pair| pair[0].clone().eq(pair[1].clone())));
    }
    Ok(equalities)
}
