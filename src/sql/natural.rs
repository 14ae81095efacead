//! Joins inputs on the names of their columns.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;
use renum::MAX_VARIABLES;

use super::Function;
use super::input::InputText;
use super::key_type::{Mismatch, common_type};
use crate::options::Complaint;
use crate::plan::{Input, JoinSpec, Key, Place};

/// An input, with the name that each of its columns has in the join.
pub(super) struct NamedInput {
    label: String,
    plan: LogicalPlan,
    /// Each column that is not dropped, and its name.
    columns: Vec<(usize, String)>,
}

impl NamedInput {
    pub(super) fn new(text: InputText, plan: LogicalPlan) -> Result<Self, Complaint> {
        let own: Vec<&str> = plan.schema().fields().iter().map(|field| field.name().as_str()).collect();
        let names = match text.names {
            Some(names) if names.len() == own.len() => names,
            Some(names) => {
                return Err(format!(
                    "{} has {} columns ({}), but {} names are given; give one for each, with _ for a column to drop",
                    text.source,
                    own.len(),
                    own.join(", "),
                    names.len()
                ));
            }
            None => match (1..own.len()).find(|&place| own[..place].contains(&own[place])) {
                Some(place) => {
                    return Err(format!("two columns are named {}; rename one with AS", own[place]));
                }
                None => own.iter().map(|&name| Some(name.to_owned())).collect(),
            },
        };
        let columns = names.into_iter().enumerate().filter_map(|(column, name)| Some((column, name?)));
        let columns: Vec<_> = columns.collect();
        let names: Vec<&str> = columns.iter().map(|(_, name)| name.as_str()).collect();
        let source = if text.is_query { "query" } else { &text.source };
        Ok(Self { label: format!("{source}({})", names.join(", ")), plan, columns })
    }

    fn has(&self, name: &str) -> bool {
        self.columns.iter().any(|(_, own)| own == name)
    }
}

pub(super) fn natural_join(function: Function, inputs: Vec<NamedInput>) -> Result<JoinSpec> {
    refuse_near_misses(function, &inputs)?;
    let mut groups: Vec<(&str, Vec<Place>)> = Vec::new();
    let mut numbers = HashMap::new();
    for (input, named) in inputs.iter().enumerate() {
        for &(column, ref name) in &named.columns {
            let number = *numbers.entry(name).or_insert(groups.len());
            if number == groups.len() {
                groups.push((name, Vec::new()));
            }
            groups[number].1.push(Place { input, column });
        }
    }
    let field = |place: &Place| inputs[place.input].plan.schema().field(place.column);
    let mut keys = Vec::new();
    for (name, places) in groups.iter().filter(|(_, places)| places.len() > 1) {
        let types: Vec<&DataType> = places.iter().map(|place| field(place).data_type()).collect();
        let data_type = common_type(&types).map_err(|why| mismatch(function, name, places, &types, &why))?;
        keys.push(Key { name: (*name).to_owned(), data_type, places: places.clone() });
    }
    if keys.len() > MAX_VARIABLES {
        return Err(function.error(format_args!(
            "the inputs share {} columns, and there can be at most {MAX_VARIABLES} join columns; \
             drop or rename those that are not keys",
            keys.len()
        )));
    }
    let renamed = |(name, places): &(&str, Vec<Place>)| (**field(&places[0])).clone().with_name(*name);
    let schema = Arc::new(Schema::new(groups.iter().map(renamed).collect::<Vec<_>>()));
    let columns = groups.iter().map(|(_, places)| places[0]).collect();
    let input = |named: NamedInput| Input {
        label: named.label,
        plan: named.plan,
        visible: named.columns.into_iter().map(|(column, _)| column).collect(),
    };
    JoinSpec::new(inputs.into_iter().map(input).collect(), keys, columns, schema)
}

/// SQL would not join on names that differ only in case or spaces, and would not say so.
fn refuse_near_misses(function: Function, inputs: &[NamedInput]) -> Result<()> {
    let mut seen: HashMap<String, Vec<(usize, &str)>> = HashMap::new();
    for (place, input) in inputs.iter().enumerate() {
        for (_, name) in &input.columns {
            let alike = seen.entry(name.trim().to_lowercase()).or_default();
            let missed = |&&(other, theirs): &&(usize, &str)| !input.has(theirs) && !inputs[other].has(name);
            if let Some((other, theirs)) = alike.iter().find(missed) {
                let complaint = format!(
                    "its column \"{name}\" differs from \"{theirs}\" in argument {} only in letter case or spaces, \
                     so they would not be joined; rename columns by position, as in 'R(x, y)'",
                    other + 1
                );
                return Err(function.error_at(place, complaint));
            }
            alike.push((place, name));
        }
    }
    Ok(())
}

fn mismatch(
    function: Function,
    name: &str,
    places: &[Place],
    types: &[&DataType],
    why: &Mismatch,
) -> DataFusionError {
    let (first, second, trouble) = match *why {
        Mismatch::Incomparable(first, second) => (first, second, "these cannot be compared"),
        Mismatch::Lossy(first, second) => {
            (first, second, "an implicit cast could make different values equal")
        }
        Mismatch::Unsupported(only) => {
            let complaint =
                format!("{name} is {}, which cannot be a join key; drop or rename it", types[only]);
            return function.error_at(places[only].input, complaint);
        }
    };
    let complaint = format!(
        "{name} is {} here and {} in argument {}, and {trouble}; if they are meant to be joined, \
         write the cast in a query: 'SELECT arrow_cast({name}, ''{}'') AS {name}, ... FROM ...'",
        types[second],
        types[first],
        places[first].input + 1,
        types[first],
    );
    function.error_at(places[second].input, complaint)
}
