//! Joins inputs on the names of their columns.

use std::collections::HashMap;

use super::builder::{JoinBuilder, Refusal};
use crate::plan::analysis::obstacle_in;
use crate::spec::{ColumnRef, Input, LogicalJoin, NamedInput};

/// Each name is one column of the join, in order of first appearance, and a key if it is repeated.
pub(crate) fn join_by_name(inputs: &[NamedInput]) -> Result<LogicalJoin, Refusal> {
    let mut builder = JoinBuilder::default();
    let mut namesakes: Vec<(&str, Vec<ColumnRef>)> = Vec::new();
    let mut numbers = HashMap::new();
    for (input, named) in inputs.iter().enumerate() {
        let visible = named.columns.iter().map(|&(column, _)| column).collect();
        builder.inputs.push(Input {
            label: named.label.clone(),
            plan: named.plan.clone(),
            visible,
            obstacle: obstacle_in(&named.plan),
        });
        for &(column, ref name) in &named.columns {
            let number = *numbers.entry(name).or_insert(namesakes.len());
            if number == namesakes.len() {
                namesakes.push((name, Vec::new()));
            }
            namesakes[number].1.push(ColumnRef { input, column });
        }
    }
    for (name, places) in namesakes {
        builder.select(name, places[0]);
        if places.len() > 1 {
            builder.equate(name.to_owned(), places)?;
        }
    }
    builder.finish()
}
