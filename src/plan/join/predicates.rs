//! Decides where each predicate on a join runs: on the inputs that have its columns, or on joined rows.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, try_cast};

use crate::spec::{ColumnRef, LogicalJoin};
use crate::support::arrays::decoded_type;

/// A join with its ranges as predicates on the drawn rows, and not as links. That takes less indexing, and more draws.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Unlinked {
    /// The join without those links, which has the same columns.
    pub join: LogicalJoin,
    pub ranges: Vec<Expr>,
    pub rivals: Vec<RivalRange>,
}

/// A condition that the join could follow in place of the ranges that it does.
#[derive(Debug, Clone)]
pub(in crate::plan) struct RivalRange {
    pub condition: Expr,
    /// One join for a band, and one for each side of a `<>`. They have the same columns.
    pub joins: Vec<LogicalJoin>,
}

/// Whether `value` reads only columns of `join`, and so no mark of a lookup.
pub(in crate::plan) fn is_over(join: &LogicalJoin, value: &Expr) -> bool {
    value.column_refs().iter().all(|column| join.schema.index_of(&column.name).is_ok())
}

pub(in crate::plan) struct Predicates {
    /// For each input, the predicates that it checks, in terms of its own columns.
    pub on_inputs: Vec<Vec<Expr>>,
    /// What no single input can check.
    pub across: Vec<Expr>,
}

impl Predicates {
    /// Each of `filters` goes to every input that has its columns.
    pub(in crate::plan) fn place(join: &LogicalJoin, filters: &[Expr]) -> Result<Self> {
        let mut on_inputs =
            (0..join.inputs.len()).map(|input| equalities(join, input)).collect::<Result<Vec<_>>>()?;
        let mut across = Vec::new();
        for filter in filters {
            let mut is_placed = false;
            let holders =
                filter.column_refs().into_iter().map(|column| join.holders_of(column)).min_by_key(Vec::len);
            let may_have_it = |input: &usize| holders.as_ref().is_none_or(|holders| holders.contains(input));
            for (input, predicates) in
                on_inputs.iter_mut().enumerate().filter(|(input, _)| may_have_it(input))
            {
                if let Some(predicate) = join.in_terms_of(input, filter) {
                    predicates.push(predicate);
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
fn equalities(join: &LogicalJoin, input: usize) -> Result<Vec<Expr>> {
    let plan = &join.inputs[input].plan;
    let mut equalities = Vec::new();
    for key in &join.keys {
        let in_input: Vec<ColumnRef> =
            key.places.iter().copied().filter(|place| place.input == input).collect();
        if in_input.len() < 2 {
            continue;
        }
        let mut values = Vec::new();
        for place in in_input {
            let column = join.column_at(place);
            if decoded_type(join.type_at(place)).is_floating() && !key.data_type.is_floating() {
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
