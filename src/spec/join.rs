//! A logical join: its inputs, keys, links and output columns.

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan, try_cast};
use renum::{LinkKind, Relation};

use crate::support::logical::column_at;

/// A column of an input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ColumnRef {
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
    /// What keeps its plan from being decomposed, if that must be computed.
    pub obstacle: Option<&'static str>,
}

/// Columns that must be equal.
#[derive(Debug, Clone)]
pub(crate) struct Key {
    pub name: String,
    /// The type in which they are compared.
    pub data_type: DataType,
    /// At least two, in the order of the inputs. Several may be in one input.
    pub places: Vec<ColumnRef>,
}

/// Attaches an input to another, as in [`renum::Link`]. The child shares no key with any input.
#[derive(Debug, Clone)]
pub(crate) struct Link {
    pub parent: usize,
    pub child: usize,
    pub kind: LinkKind,
    pub comparisons: Vec<Comparison>,
}

impl Link {
    /// Whether it has an upper and a lower bound.
    pub(crate) fn is_band(&self) -> bool {
        self.comparisons.iter().filter(|comparison| comparison.relation != Relation::Equal).count() > 1
    }
}

/// How a column of a link's child must stand to one of its parent.
#[derive(Debug, Clone)]
pub(crate) struct Comparison {
    /// How `EXPLAIN` shows it.
    pub text: String,
    pub child: usize,
    pub relation: Relation,
    pub parent: usize,
    /// The type in which they are compared.
    pub data_type: DataType,
}

/// The links from `input` up to one that is attached to no other.
pub(crate) fn links_above(links: &[Link], input: usize) -> impl Iterator<Item = &Link> {
    let link_of = |input: usize| links.iter().find(|link| link.child == input);
    std::iter::successors(link_of(input), move |link| link_of(link.parent))
}

/// Whether every result has a row of `input`.
pub(crate) fn is_required(links: &[Link], input: usize) -> bool {
    links_above(links, input).all(|link| link.kind == LinkKind::Inner)
}

#[derive(Debug, Clone)]
pub(crate) struct LogicalJoin {
    pub inputs: Vec<Input>,
    pub keys: Vec<Key>,
    pub links: Vec<Link>,
    /// Where each field of `schema` comes from.
    pub columns: Vec<ColumnRef>,
    pub schema: SchemaRef,
}

impl LogicalJoin {
    pub(crate) fn type_at(&self, place: ColumnRef) -> &DataType {
        self.inputs[place.input].plan.schema().field(place.column).data_type()
    }

    pub(crate) fn column_at(&self, place: ColumnRef) -> Expr {
        column_at(&self.inputs[place.input].plan, place.column)
    }

    /// The name of the column or key that `place` is part of, or else its input's own name for it.
    pub(crate) fn name_at(&self, place: ColumnRef) -> String {
        let column = self
            .columns
            .iter()
            .position(|&column| column == place)
            .map(|index| self.schema.field(index).name());
        let key = self.keys.iter().find(|key| key.places.contains(&place)).map(|key| &key.name);
        column.or(key).unwrap_or(self.inputs[place.input].plan.schema().field(place.column).name()).clone()
    }

    /// The number of equalities between inputs that its keys stand for.
    pub(crate) fn pairs_on_keys(&self) -> usize {
        self.keys.iter().map(|key| key.places.chunk_by(|a, b| a.input == b.input).count() - 1).sum()
    }

    /// Whether a key's code tells all about the value at `place`. It does not for floats, where
    /// -0.0 equals 0.0, nor for anything that may contain one or has an encoding.
    pub(crate) fn is_decodable(&self, place: ColumnRef, key: &Key) -> bool {
        let (stored, common) = (self.type_at(place), &key.data_type);
        let plain = (stored.is_primitive() && !stored.is_floating()) || *stored == DataType::Boolean;
        (plain && stored == common)
            || (stored.is_integer() && common.is_integer())
            || (stored.is_string() && common.is_string())
    }

    /// An expression over the join's columns as one over those of `input`, if it has them all and is required.
    /// The two agree on every row of the input that is part of a result.
    pub(crate) fn in_terms_of(&self, input: usize, expr: &Expr) -> Option<Expr> {
        self.where_present(input, expr).filter(|_| is_required(&self.links, input))
    }

    /// An expression over the join's columns as one over those of `input`, if that has them all. The input may be
    /// optional, and the two agree on each result that has a row of it.
    pub(crate) fn where_present(&self, input: usize, expr: &Expr) -> Option<Expr> {
        let mut complete = true;
        let replaced = expr.clone().transform_up(|term| {
            let Expr::Column(column) = &term else {
                return Ok(Transformed::no(term));
            };
            let stand_in = self.stand_in(input, column);
            complete &= stand_in.is_some();
            Ok(Transformed::yes(stand_in.unwrap_or(term)))
        });
        replaced.ok().filter(|_| complete).map(|replaced| replaced.data)
    }

    /// The inputs that have one of the join's columns, or a column that equals it.
    pub(crate) fn holders_of(&self, column: &Column) -> Vec<usize> {
        let Some((index, _)) = self.schema.column_with_name(&column.name) else { return Vec::new() };
        let key = self.keys.iter().find(|key| key.places.contains(&self.columns[index]));
        key.map_or(&self.columns[index..=index], |key| &key.places).iter().map(|place| place.input).collect()
    }

    /// What `input` has in place of one of the join's columns: that column, or one that equals it.
    fn stand_in(&self, input: usize, column: &Column) -> Option<Expr> {
        let place = self.columns[self.schema.index_of(&column.name).ok()?];
        if place.input == input {
            return Some(self.column_at(place));
        }
        let key = self.keys.iter().find(|key| key.places.contains(&place))?;
        let twin = *key.places.iter().find(|twin| twin.input == input)?;
        let (at_hand, wanted) = (self.type_at(twin), self.type_at(place));
        if at_hand == wanted && !hides_floats(wanted) {
            return Some(self.column_at(twin));
        }
        // A value that does not fit the other column's type matches none of its rows. Any other cast
        // may carry a meaning, such as a time zone or a unit, which the optimizer would drop with it.
        let means_the_same = wanted.is_integer() || (wanted.is_string() && key.data_type.is_string());
        means_the_same.then(|| try_cast(self.column_at(twin), wanted.clone()))
    }
}

/// Whether equal values of this type may still differ, as -0.0 and 0.0 do.
pub(crate) fn hides_floats(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => hides_floats(values),
        other => other.is_floating() || other.is_nested() || matches!(other, DataType::RunEndEncoded(..)),
    }
}
