//! Reads the conditions of joins: equalities, ranges and alternatives.

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{split_binary, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use renum::Relation;

use super::key_type::type_to_compare_in;
use super::sources::Sources;
use crate::spec::Comparison;
use crate::support::logical::has_subquery;

/// Each relation with its operator, and with what it is from the other side.
const RELATIONS: [(Relation, Operator, Relation); 5] = [
    (Relation::Equal, Operator::Eq, Relation::Equal),
    (Relation::Below, Operator::Lt, Relation::Above),
    (Relation::AtMost, Operator::LtEq, Relation::AtLeast),
    (Relation::Above, Operator::Gt, Relation::Below),
    (Relation::AtLeast, Operator::GtEq, Relation::AtMost),
];

pub(super) fn operator_of(relation: Relation) -> Operator {
    RELATIONS.iter().find(|known| known.0 == relation).map_or(Operator::Eq, |known| known.1)
}

pub(super) fn mirrored(relation: Relation) -> Relation {
    RELATIONS.iter().find(|known| known.0 == relation).map_or(relation, |known| known.2)
}

/// Whether an expression means the same wherever and however often it is evaluated.
pub(in crate::plan) fn is_movable(expr: &Expr) -> bool {
    !expr.is_volatile() && !has_subquery(expr)
}

/// As `EXPLAIN` shows it, without the marks that keep equal names apart.
pub(in crate::plan) fn text_of(expr: &Expr) -> String {
    let plain = expr.clone().transform_up(|mut part| {
        if let Expr::Column(Column { name, .. }) = &mut part {
            name.truncate(name.trim_end_matches('\'').len());
        }
        Ok(Transformed::yes(part))
    });
    plain.as_ref().map_or(expr, |plain| &plain.data).human_display().to_string()
}

/// The two sides of `condition` and how they stand, if it is a comparison that can be moved.
pub(in crate::plan) fn comparison(condition: &Expr) -> Option<(&Expr, Relation, &Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else {
        return None;
    };
    let &(relation, ..) = RELATIONS.iter().find(|known| known.1 == *op)?;
    is_movable(condition).then_some((left, relation, right))
}

/// The alternatives of an `OR`, if joining by each of them is better than checking all pairs of rows. `input_of`
/// gives the input of an expression that has just one.
pub(super) fn alternatives(condition: &Expr, input_of: impl Fn(&Expr) -> Option<usize>) -> Option<Vec<Expr>> {
    let narrows = |option: &&Expr| {
        let compared = split_conjunction(option).into_iter().filter_map(comparison);
        let across = compared.filter(|(a, _, b)| input_of(a).zip(input_of(b)).is_some_and(|(a, b)| a != b));
        let relations: Vec<Relation> = across.map(|(_, relation, _)| relation).collect();
        relations.contains(&Relation::Equal) || relations.len() > 1
    };
    let filters_inputs =
        |option: &&Expr| split_conjunction(option).into_iter().all(|part| input_of(part).is_some());
    let options = split_binary(condition, Operator::Or);
    let pays =
        options.iter().any(narrows) && options.iter().all(|option| narrows(option) || filters_inputs(option));
    (options.len() > 1 && pays && is_movable(condition)).then(|| options.into_iter().cloned().collect())
}

/// An expression over one input.
#[derive(Clone, PartialEq)]
pub(super) struct Side {
    pub input: usize,
    pub value: Expr,
}

impl Side {
    pub(super) fn of(value: &Expr, sources: &Sources) -> Option<Self> {
        Some(Self { input: sources.sole_input(value)?, value: value.clone() })
    }

    /// Without a cast to a wider integer, so that a column is the same in each comparison.
    fn uncast(self, sources: &Sources) -> Self {
        let Expr::Cast(cast) = &self.value else {
            return self;
        };
        let (inner, wide) = (Self { value: (*cast.expr).clone(), ..self }, cast.field.data_type());
        let narrow = inner.data_type(sources).filter(|narrow| narrow.is_integer() && wide.is_integer());
        let widens = narrow.and_then(|narrow| type_to_compare_in(&narrow, Relation::Equal, wide)).as_ref()
            == Some(wide);
        if widens { inner } else { self }
    }

    pub(super) fn data_type(&self, sources: &Sources) -> Option<DataType> {
        sources.type_of(self.input, &self.value)
    }
}

/// A comparison between two inputs that a link can make.
#[derive(Clone)]
pub(super) struct Compared {
    /// The condition that it came from.
    pub condition: Expr,
    pub child: Side,
    pub relation: Relation,
    pub parent: Side,
    data_type: DataType,
}

impl Compared {
    /// `condition`, if it compares a child with another input.
    pub(super) fn of(condition: &Expr, is_child: impl Fn(usize) -> bool, sources: &Sources) -> Option<Self> {
        let (a, relation, b) = comparison(condition)?;
        let (a, b) = (Side::of(a, sources)?.uncast(sources), Side::of(b, sources)?.uncast(sources));
        let (child, relation, parent) = match (is_child(a.input), is_child(b.input)) {
            (true, false) => (a, relation, b),
            (false, true) => (b, mirrored(relation), a),
            _ => return None,
        };
        let data_type =
            type_to_compare_in(&child.data_type(sources)?, relation, &parent.data_type(sources)?)?;
        Some(Self { condition: condition.clone(), child, relation, parent, data_type })
    }

    /// The same between columns, which are computed if they must be.
    pub(super) fn between_columns(&self, sources: &mut Sources) -> Result<Comparison> {
        let Self { child, relation, parent, data_type, .. } = self;
        Ok(Comparison {
            text: format!("{} {} {}", text_of(&child.value), operator_of(*relation), text_of(&parent.value)),
            child: sources.column_for(child.input, &child.value)?,
            relation: *relation,
            parent: sources.column_for(parent.input, &parent.value)?,
            data_type: data_type.clone(),
        })
    }
}

/// The ranges that one link can follow: an upper bound, a lower bound, or one of each.
pub(super) struct Bounds(pub Vec<Compared>);

impl Bounds {
    /// The best among some comparisons between one child and its parent. That is a band, if there is one.
    pub(super) fn among(compared: &[Compared]) -> Self {
        let uppers = || compared.iter().filter(|own| own.relation.is_upper());
        let lowers = || compared.iter().filter(|own| own.relation.is_lower());
        let band = |upper: &Compared, lower: &Compared| {
            let common = type_to_compare_in(&upper.data_type, upper.relation, &lower.data_type);
            let data_type = common.filter(|_| upper.child == lower.child)?;
            Some(Self(
                [upper, lower].map(|own| Compared { data_type: data_type.clone(), ..own.clone() }).into(),
            ))
        };
        let mut bands = uppers().flat_map(|upper| lowers().filter_map(move |lower| band(upper, lower)));
        bands.next().unwrap_or_else(|| Self(uppers().take(1).chain(lowers().take(1)).cloned().collect()))
    }

    /// The bound that some of the link's results may fail.
    pub(super) fn approximate(&self) -> Option<&Expr> {
        match &self.0[..] {
            [upper, lower] if upper.child != lower.child || upper.data_type != lower.data_type => {
                Some(&lower.condition)
            }
            _ => None,
        }
    }
}

/// The groups of expressions that `equalities` make equal.
pub(super) fn equal_classes(equalities: &[[Side; 2]]) -> Vec<Vec<Side>> {
    let mut classes: Vec<Vec<Side>> = Vec::new();
    for sides in equalities {
        let touched = classes.extract_if(.., |class| sides.iter().any(|side| class.contains(side)));
        let mut class: Vec<Side> = touched.flatten().collect();
        let new: Vec<Side> = sides.iter().filter(|side| !class.contains(side)).cloned().collect();
        class.extend(new);
        classes.push(class);
    }
    classes
}
