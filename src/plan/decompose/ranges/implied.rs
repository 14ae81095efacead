//! Adds the bounds that follow from others by transitivity, where they turn a single bound into a band.
//!
//! `a.t < b.t AND b.t < c.t AND c.t < a.t + 300` has no band, and `b.t <= a.t + 300` gives it one.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Cast, Expr, cast};

use crate::costs::order::MOST_IMPLIED_BOUNDS;
use crate::plan::analysis::comparison;
use crate::plan::decompose::conditions::InputExpr;
use crate::plan::decompose::partial::PartialBranch;
use crate::plan::decompose::sources::Sources;

/// A value of one input that is at most a value of another.
struct Bound {
    low: Term,
    high: Term,
}

/// A `bare` value under some casts that keep its order, the innermost first.
#[derive(Clone)]
struct Term {
    bare: InputExpr,
    casts: Vec<DataType>,
}

impl Term {
    fn of(mut bare: InputExpr, sources: &Sources) -> Self {
        let mut casts = Vec::new();
        while let Expr::Cast(Cast { expr, field }) = bare.value.clone()
            && (field.data_type().is_integer() || field.data_type().is_decimal())
            && sources.type_of(bare.input, &expr).is_some_and(|from| from.is_numeric() || from.is_temporal())
        {
            casts.insert(0, field.data_type().clone());
            bare.value = *expr;
        }
        Self { bare, casts }
    }

    /// This term under the casts that `wide` has beyond those of `narrow`. `None` unless it has all of those.
    fn widened(&self, narrow: &Self, wide: &Self) -> Option<Self> {
        let further = wide.casts.strip_prefix(&narrow.casts[..])?;
        Some(Self { bare: self.bare.clone(), casts: [&self.casts[..], further].concat() })
    }

    fn value(&self) -> Expr {
        self.casts.iter().cloned().fold(self.bare.value.clone(), cast)
    }
}

impl Bound {
    fn of(condition: &Expr, branch: &PartialBranch, sources: &Sources) -> Option<Self> {
        let (a, relation, b) = comparison(condition)?;
        let (low, high) = if relation.is_upper() { (a, b) } else { relation.is_lower().then_some((b, a))? };
        let term = |value| Some(Term::of(branch.side(value, sources)?, sources));
        Some(Self { low: term(low)?, high: term(high)? }).filter(Self::is_across)
    }

    fn is_across(&self) -> bool {
        self.low.bare.input != self.high.bare.input
    }

    /// What follows from this bound and the `next`, if that starts where this one ends.
    fn chained(&self, next: &Self) -> Option<Self> {
        let upwards =
            self.low.widened(&self.high, &next.low).map(|low| Self { low, high: next.high.clone() });
        let downwards =
            || Some(Self { low: self.low.clone(), high: next.high.widened(&next.low, &self.high)? });
        upwards.or_else(downwards).filter(|bound| self.high.bare == next.low.bare && bound.is_across())
    }

    /// Whether this bound is between the inputs of `low` and `high`, and on one of those very values.
    fn limits(&self, low: &Term, high: &Term) -> bool {
        (self.low.bare.input, self.high.bare.input) == (low.bare.input, high.bare.input)
            && (self.low.bare == low.bare || self.high.bare == high.bare)
    }
}

pub(in crate::plan::decompose) fn add_implied_bounds(branch: &mut PartialBranch, sources: &Sources) {
    let written = || branch.conditions.iter().filter_map(|condition| Bound::of(condition, branch, sources));
    let (written, mut reached): (Vec<Bound>, Vec<Bound>) = (written().collect(), written().collect());
    let mut place = 0;
    while place < reached.len() && reached.len() < written.len() + MOST_IMPLIED_BOUNDS {
        for bound in written.iter().filter_map(|next| reached[place].chained(next)).collect::<Vec<_>>() {
            if !reached
                .iter()
                .any(|known| known.low.bare == bound.low.bare && known.high.bare == bound.high.bare)
            {
                reached.push(bound);
            }
        }
        place += 1;
    }
    for Bound { low, high } in &reached[written.len()..] {
        if written.iter().any(|bound| bound.limits(high, low))
            && !written.iter().any(|bound| bound.limits(low, high))
        {
            branch.conditions.push(low.value().lt_eq(high.value()));
        }
    }
}
