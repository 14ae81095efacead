//! Builds a logical join, and refuses keys that cannot be compared and joins that are too large.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::plan_datafusion_err;
use datafusion::error::DataFusionError;
use renum::{MAX_ATOMS, MAX_VARIABLES};

use crate::plan::analysis::{Mismatch, common_type};
use crate::spec::{ColumnRef, Complaint, Input, Key, Link, LogicalJoin, is_required};

/// Why some inputs cannot be joined.
#[derive(Debug)]
pub(crate) struct Refusal {
    /// The input to blame, if there is one.
    pub input: Option<usize>,
    pub complaint: Complaint,
}

impl From<Refusal> for DataFusionError {
    fn from(refusal: Refusal) -> Self {
        plan_datafusion_err!("random_join: {}", refusal.complaint)
    }
}

#[derive(Default)]
pub(in crate::plan) struct JoinBuilder {
    pub inputs: Vec<Input>,
    pub links: Vec<Link>,
    keys: Vec<Key>,
    columns: Vec<ColumnRef>,
    fields: Vec<Field>,
}

impl JoinBuilder {
    fn field_at(&self, place: ColumnRef) -> &Field {
        self.inputs[place.input].plan.schema().field(place.column)
    }

    /// Requires the columns at `places`, which are in the order of the inputs, to be equal.
    pub(in crate::plan) fn equate(&mut self, name: String, places: Vec<ColumnRef>) -> Result<(), Refusal> {
        let types: Vec<&DataType> = places.iter().map(|&place| self.field_at(place).data_type()).collect();
        let data_type = common_type(&types).map_err(|why| refuse_types(&name, &places, &types, &why))?;
        self.keys.push(Key { name, data_type, places });
        Ok(())
    }

    /// Makes the column at `place` the join's next column.
    pub(in crate::plan) fn select(&mut self, name: &str, place: ColumnRef) {
        let field = self.field_at(place);
        let is_nullable = field.is_nullable() || !is_required(&self.links, place.input);
        self.fields.push(field.clone().with_name(name).with_nullable(is_nullable));
        self.columns.push(place);
    }

    pub(in crate::plan) fn finish(self) -> Result<LogicalJoin, Refusal> {
        let Self { inputs, links, keys, columns, fields } = self;
        let compared: usize = links.iter().map(|link| 2 * link.comparisons.len()).sum();
        let complaint = if inputs.len() > MAX_ATOMS {
            format!("there are {} inputs, and at most {MAX_ATOMS} inputs can be joined", inputs.len())
        } else if keys.len() + compared > MAX_VARIABLES {
            format!(
                "the inputs share {} columns, and there can be at most {MAX_VARIABLES} join columns; \
                 drop or rename those that are not keys",
                keys.len()
            )
        } else {
            return Ok(LogicalJoin { inputs, keys, links, columns, schema: Arc::new(Schema::new(fields)) });
        };
        Err(Refusal { input: None, complaint })
    }
}

fn refuse_types(name: &str, places: &[ColumnRef], types: &[&DataType], why: &Mismatch) -> Refusal {
    let (first, second, trouble) = match *why {
        Mismatch::Incomparable(first, second) => (first, second, "these cannot be compared"),
        Mismatch::Lossy(first, second) => {
            (first, second, "an implicit cast could make different values equal")
        }
        Mismatch::Unsupported(only) => {
            let complaint =
                format!("{name} is {}, which cannot be a join key; drop or rename it", types[only]);
            return Refusal { input: Some(places[only].input), complaint };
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
    Refusal { input: Some(places[second].input), complaint }
}
