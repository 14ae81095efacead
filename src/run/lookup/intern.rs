//! Numbers the distinct values of some columns, batch after batch.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{Field, Schema};
use datafusion::error::Result;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use crate::run::encode::as_key;
use crate::support::arrays::viewed_type;

#[derive(Default)]
pub(crate) struct Interner(Option<Box<dyn GroupValues>>);

impl Interner {
    /// The number of each of so many `rows`. Numbers start at 0 and leave no gaps, and NULL is a value.
    pub(crate) fn numbers(&mut self, columns: &[ArrayRef], rows: usize) -> Result<Vec<usize>> {
        if columns.is_empty() {
            return Ok(vec![0; rows]);
        }
        let keys = columns.iter().map(|column| as_key(column, &viewed_type(column.data_type())));
        let (keys, mut numbers) = (keys.collect::<Result<Vec<_>>>()?, Vec::new());
        let known = match &mut self.0 {
            Some(known) => known,
            none => {
                let fields: Vec<_> =
                    keys.iter().map(|key| Field::new("", key.data_type().clone(), true)).collect();
                none.insert(new_group_values(Arc::new(Schema::new(fields)), &GroupOrdering::None)?)
            }
        };
        known.intern(&keys, &mut numbers)?;
        Ok(numbers)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |known| known.size())
    }
}
