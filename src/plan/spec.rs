//! A join as the user described it: logical inputs, keys and output columns.

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, try_cast};

use super::table::spec_of;

/// A column of an input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub input: usize,
    pub column: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct Input {
    /// How `EXPLAIN` shows it.
    pub label: String,
    pub plan: LogicalPlan,
    /// The columns that are not dropped. With a seed, they order the rows that share a key.
    pub visible: Vec<usize>,
}

/// Columns that must be equal.
#[derive(Debug, Clone)]
pub(crate) struct Key {
    pub name: String,
    /// The type in which they are compared.
    pub data_type: DataType,
    /// At least two, in the order of the inputs. Several may be in one input.
    pub places: Vec<Place>,
}

#[derive(Debug, Clone)]
pub(crate) struct JoinSpec {
    pub inputs: Vec<Input>,
    pub keys: Vec<Key>,
    /// Where each field of `schema` comes from.
    pub columns: Vec<Place>,
    pub schema: SchemaRef,
    /// One more than the most joins that are nested in an input.
    pub depth: usize,
}

impl JoinSpec {
    pub(crate) fn new(
        inputs: Vec<Input>,
        keys: Vec<Key>,
        columns: Vec<Place>,
        schema: SchemaRef,
    ) -> Result<Self> {
        let mut inner = 0;
        for input in &inputs {
            input.plan.apply_with_subqueries(|node| {
                if let LogicalPlan::TableScan(scan) = node
                    && let Ok(table) = source_as_provider(&scan.source)
                {
                    inner = inner.max(spec_of(&*table).map_or(0, |spec| spec.depth));
                }
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        Ok(Self { inputs, keys, columns, schema, depth: inner + 1 })
    }

    pub(super) fn type_at(&self, place: Place) -> &DataType {
        self.inputs[place.input].plan.schema().field(place.column).data_type()
    }

    pub(super) fn column_at(&self, place: Place) -> Expr {
        Expr::Column(Column::from(self.inputs[place.input].plan.schema().qualified_field(place.column)))
    }

    /// Whether a key's code tells all about the value at `place`. It does not for floats, where
    /// -0.0 equals 0.0, nor for anything that may contain one or has an encoding.
    pub(super) fn is_decodable(&self, place: Place, key: &Key) -> bool {
        let (own, common) = (self.type_at(place), &key.data_type);
        let plain = (own.is_primitive() && !own.is_floating()) || *own == DataType::Boolean;
        (plain && own == common)
            || (own.is_integer() && common.is_integer())
            || (own.is_string() && common.is_string())
    }

    /// An expression over the join's columns as one over those of `input`, if it has them all.
    /// The two agree on every row of the input that is part of a result.
    pub(crate) fn in_terms_of(&self, input: usize, expr: &Expr) -> Option<Expr> {
        let own = |column: &Column| {
            let place = self.columns[self.schema.index_of(&column.name).ok()?];
            if place.input == input {
                return Some(self.column_at(place));
            }
            let key = self.keys.iter().find(|key| key.places.contains(&place))?;
            let twin = *key.places.iter().find(|twin| twin.input == input)?;
            let (value, wanted) = (self.column_at(twin), self.type_at(place));
            // A value that does not fit the other column's type matches none of its rows.
            let value = if self.type_at(twin) == wanted { value } else { try_cast(value, wanted.clone()) };
            let alike = self.type_at(twin) == wanted || self.is_decodable(place, key) || wanted.is_integer();
            (alike && !hides_floats(wanted)).then_some(value)
        };
        let mut complete = true;
        let replaced = expr.clone().transform_up(|part| {
            let Expr::Column(column) = &part else {
                return Ok(Transformed::no(part));
            };
            let own = own(column);
            complete &= own.is_some();
            Ok(Transformed::yes(own.unwrap_or(part)))
        });
        replaced.ok().filter(|_| complete).map(|replaced| replaced.data)
    }
}

/// Whether equal values of this type may still differ, as -0.0 and 0.0 do.
fn hides_floats(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => hides_floats(values),
        other => other.is_floating() || other.is_nested() || matches!(other, DataType::RunEndEncoded(..)),
    }
}
