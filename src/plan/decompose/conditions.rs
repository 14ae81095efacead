//! Reads the conditions of joins: equalities, ranges and alternatives.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::utils::{split_binary, split_conjunction};
use datafusion::logical_expr::{Expr, Operator};
use renum::Relation;

use super::sources::Sources;
use crate::plan::analysis::{comparison, is_movable, mirrored, operator_of, text_of, type_to_compare_in};
use crate::spec::Comparison;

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
        |option: &&Expr| split_conjunction(option).into_iter().all(|term| input_of(term).is_some());
    let options = split_binary(condition, Operator::Or);
    let pays =
        options.iter().any(narrows) && options.iter().all(|option| narrows(option) || filters_inputs(option));
    (options.len() > 1 && pays && is_movable(condition)).then(|| options.into_iter().cloned().collect())
}

/// An expression over one input.
#[derive(Clone, PartialEq)]
pub(super) struct InputExpr {
    pub input: usize,
    pub value: Expr,
}

impl InputExpr {
    pub(super) fn of(value: &Expr, sources: &Sources) -> Option<Self> {
        Some(Self { input: sources.sole_input(value)?, value: value.clone() })
    }

    /// This expression without a cast to a wider integer, so that a column is the same in each comparison.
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
pub(super) struct LinkCondition {
    /// The condition that it came from.
    pub condition: Expr,
    pub child: InputExpr,
    pub relation: Relation,
    pub parent: InputExpr,
    data_type: DataType,
}

impl LinkCondition {
    /// `condition`, if it compares a child with another input.
    pub(super) fn of(condition: &Expr, is_child: impl Fn(usize) -> bool, sources: &Sources) -> Option<Self> {
        let (a, relation, b) = comparison(condition)?;
        let (a, b) = (InputExpr::of(a, sources)?.uncast(sources), InputExpr::of(b, sources)?.uncast(sources));
        let (child, relation, parent) = match (is_child(a.input), is_child(b.input)) {
            (true, false) => (a, relation, b),
            (false, true) => (b, mirrored(relation), a),
            _ => return None,
        };
        let data_type =
            type_to_compare_in(&child.data_type(sources)?, relation, &parent.data_type(sources)?)?;
        Some(Self { condition: condition.clone(), child, relation, parent, data_type })
    }

    /// This comparison between columns, which are computed if they must be.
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
pub(super) struct LinkRange(pub Vec<LinkCondition>);

impl LinkRange {
    /// The best among some comparisons between one child and its parent. That is a band, if there is one.
    pub(super) fn among(compared: &[LinkCondition]) -> Self {
        let uppers = || compared.iter().filter(|bound| bound.relation.is_upper());
        let lowers = || compared.iter().filter(|bound| bound.relation.is_lower());
        let band = |upper: &LinkCondition, lower: &LinkCondition| {
            let common = type_to_compare_in(&upper.data_type, upper.relation, &lower.data_type);
            let data_type = common.filter(|_| upper.child == lower.child)?;
            Some(Self(
                [upper, lower]
                    .map(|bound| LinkCondition { data_type: data_type.clone(), ..bound.clone() })
                    .into(),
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
pub(super) fn equal_classes(equalities: &[[InputExpr; 2]]) -> Vec<Vec<InputExpr>> {
    let mut classes: Vec<Vec<InputExpr>> = Vec::new();
    for sides in equalities {
        let touched = classes.extract_if(.., |class| sides.iter().any(|side| class.contains(side)));
        let mut class: Vec<InputExpr> = touched.flatten().collect();
        let new: Vec<InputExpr> = sides.iter().filter(|side| !class.contains(side)).cloned().collect();
        class.extend(new);
        classes.push(class);
    }
    classes
}
