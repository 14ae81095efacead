//! Decides which name each column of each input has in the join. Equal names are then joined.

use std::collections::{HashMap, HashSet};

use arrow::datatypes::Field;
use datafusion::logical_expr::LogicalPlan;

use super::files::{is_file, min_names};
use super::function::Function;
use super::input::InputText;
use crate::plan::Refusal;
use crate::spec::{Complaint, NamedInput};

/// The metadata with which the shell marks a column whose header cell is empty. Its value is the name
/// that the column was given, so that the mark ends when the column is renamed.
const UNNAMED: &str = "random_join.unnamed";

/// An input whose names are not final yet.
pub(super) struct InputNames {
    source: String,
    plan: LogicalPlan,
    columns: Vec<NamedColumn>,
    /// Whether the call has no list of names for this input. In such a list, a name that is given twice makes
    /// two columns equal.
    uses_schema_names: bool,
    /// Whether the names are those of a file's header, which the user did not choose.
    is_header: bool,
}

struct NamedColumn {
    place: usize,
    name: String,
    role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Named,
    /// A column whose header cell is empty.
    Unnamed,
    /// A row index without a name, for which pandas made one up.
    Index,
}

impl Role {
    fn of(field: &Field) -> Self {
        let name = field.name();
        if name.is_empty() || field.metadata().get(UNNAMED) == Some(name) {
            Self::Unnamed
        } else if name.starts_with("Unnamed: ") || name.starts_with("__index_level_") {
            Self::Index
        } else {
            Self::Named
        }
    }
}

impl InputNames {
    pub(super) fn new(text: InputText, plan: LogicalPlan) -> Result<Self, Complaint> {
        let columns = match &text.names {
            Some(names) => given_names(names, &text.source, &plan)?,
            None => schema_names(&plan),
        };
        let uses_schema_names = text.names.is_none();
        let is_header = uses_schema_names && is_file(&plan);
        let source = if text.is_query { "query".to_owned() } else { text.source };
        Ok(Self { source, plan, columns, uses_schema_names, is_header })
    }

    fn has(&self, name: &str) -> bool {
        self.columns.iter().any(|column| column.name == name)
    }

    fn spellings_of(&self, name: &str) -> usize {
        self.columns.iter().filter(|column| folded(&column.name) == folded(name)).count()
    }

    fn finish(self) -> NamedInput {
        let names: Vec<&str> = self.columns.iter().map(|column| column.name.as_str()).collect();
        let label = format!("{}({})", self.source, names.join(", "));
        let columns = self.columns.into_iter().map(|column| (column.place, column.name)).collect();
        NamedInput { label, plan: self.plan, written: None, columns }
    }
}

fn given_names(
    names: &[Option<String>],
    source: &str,
    plan: &LogicalPlan,
) -> Result<Vec<NamedColumn>, Complaint> {
    let columns: Vec<&str> = plan.schema().fields().iter().map(|field| field.name().as_str()).collect();
    if !(min_names(plan)..=columns.len()).contains(&names.len()) {
        return Err(format!(
            "{source} has {} columns ({}), but {} names are given; give one for each, with _ for a column to drop",
            columns.len(),
            columns.join(", "),
            names.len()
        ));
    }
    let column = |(place, name): (usize, &Option<String>)| {
        Some(NamedColumn { place, name: name.clone()?, role: Role::Named })
    };
    Ok(names.iter().enumerate().filter_map(column).collect())
}

fn schema_names(plan: &LogicalPlan) -> Vec<NamedColumn> {
    let fields = plan.schema().fields().iter().enumerate();
    fields
        .map(|(place, field)| NamedColumn { place, name: field.name().clone(), role: Role::of(field) })
        .collect()
}

fn folded(name: &str) -> String {
    name.trim().to_lowercase()
}

/// Gives the columns of all `inputs` their final names.
pub(super) fn resolve(mut inputs: Vec<InputNames>, function: Function) -> Result<Vec<NamedInput>, Refusal> {
    drop_repeated_names(&mut inputs, function)?;
    unify_spellings(&mut inputs)?;
    drop_row_indexes(&mut inputs);
    Ok(inputs.into_iter().map(InputNames::finish).collect())
}

/// Drops or refuses the second column of one name, which `SELECT *` over a join gives. A count needs neither
/// column, unless another input has that name too.
fn drop_repeated_names(inputs: &mut [InputNames], function: Function) -> Result<(), Refusal> {
    for input in 0..inputs.len() {
        if !inputs[input].uses_schema_names {
            continue;
        }
        let (columns, mut seen) = (&mut inputs[input].columns, HashSet::new());
        let repeated: Vec<_> = columns.extract_if(.., |column| !seen.insert(column.name.clone())).collect();
        let is_key = |name: &str| inputs.iter().filter(|other| other.spellings_of(name) > 0).count() > 1;
        if let Some(column) =
            repeated.iter().find(|column| function == Function::Join || is_key(&column.name))
        {
            let complaint = format!("two columns are named {}; rename one with AS", column.name);
            return Err(Refusal { input: Some(input), complaint });
        }
    }
    Ok(())
}

/// Unifies names that differ only in letter case or spaces.
///
/// SQL would not join on them, and would not say so. Where a file's header has one of them, they
/// become the same name, as it was first spelled. Otherwise the user wrote both, and is asked which is meant.
fn unify_spellings(inputs: &mut [InputNames]) -> Result<(), Refusal> {
    let mut seen: HashMap<String, Vec<(usize, String)>> = HashMap::new();
    for input in 0..inputs.len() {
        for column in 0..inputs[input].columns.len() {
            let name = inputs[input].columns[column].name.clone();
            let alike = seen.entry(folded(&name)).or_default();
            let missed =
                alike.iter().find(|(other, theirs)| !inputs[input].has(theirs) && !inputs[*other].has(&name));
            if let Some((other, theirs)) = missed {
                let pair = [&inputs[input], &inputs[*other]];
                if !pair.iter().any(|input| input.is_header)
                    || pair.iter().any(|input| input.spellings_of(&name) > 1)
                {
                    let complaint = format!(
                        "its column \"{name}\" differs from \"{theirs}\" in argument {} only in letter case or spaces, \
                         so they would not be joined; rename columns by position, as in 'R(x, y)'",
                        other + 1
                    );
                    return Err(Refusal { input: Some(input), complaint });
                }
                inputs[input].columns[column].name.clone_from(theirs);
            }
            alike.push((input, inputs[input].columns[column].name.clone()));
        }
    }
    Ok(())
}

/// Keeps the row indexes of exported tables from becoming keys.
///
/// The row numbers of two exports have nothing to do with each other. So a column without a name is
/// no key, and is dropped if another input has its name. An index that pandas has named is a key only
/// where the inputs have no other.
fn drop_row_indexes(inputs: &mut [InputNames]) {
    let mut named: HashMap<String, usize> = HashMap::new();
    for column in inputs.iter().flat_map(|input| &input.columns).filter(|column| column.role == Role::Named) {
        *named.entry(column.name.clone()).or_default() += 1;
    }
    let has_keys = named.values().any(|&columns| columns > 1);
    let mut unnamed = Vec::new();
    for input in inputs {
        input.columns.retain(|column| match column.role {
            Role::Named => true,
            Role::Index if !has_keys || named.contains_key(&column.name) => true,
            Role::Index | Role::Unnamed => {
                let is_first = !named.contains_key(&column.name) && !unnamed.contains(&column.name);
                unnamed.push(column.name.clone());
                is_first
            }
        });
    }
}
