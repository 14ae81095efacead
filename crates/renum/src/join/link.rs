//! Links: how an atom is attached to another where shared variables cannot say it.
//!
//! A link makes its child an ear that shares no variable, for a range, left, semi or anti join. The parent may be in a
//! cycle. All below a link must be attached by links too, so that an atom with any slots is sure to have rows.

/// What the rows of a child do to the row of its parent that they match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum LinkKind {
    /// Each match gives a result.
    Inner,
    /// Each match gives a result. With none there is one result, from which the child and all below it are
    /// [absent](crate::Pick::ABSENT).
    Optional,
    /// There is one result if there are any matches.
    Semi,
    /// There is one result if there is no match.
    Anti,
}

/// How a child's value stands to its parent's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are those of the comparisons")]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Relation {
    Equal,
    Below,
    AtMost,
    Above,
    AtLeast,
}

/// A comparison of two variables whose codes stand for the same values. NULL satisfies none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "it reads: child relation parent")]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Comparison {
    pub child: usize,
    pub relation: Relation,
    pub parent: usize,
}

/// Attaches one atom to another. The child shares no variable with any atom, and has one parent.
///
/// Besides equalities there may be one upper and one lower bound. If those are on two variables of the child,
/// the lower one is only approximate: some results may fail it, and the caller must drop them. Whether a
/// parent's row has any match is exact even then.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Link {
    /// The atom that the child is attached to. Its table must [keep NULLs](crate::Table::keeping_nulls) if rows without
    /// a match are wanted.
    pub parent: usize,
    /// The atom that is attached.
    pub child: usize,
    /// What the matches do.
    pub kind: LinkKind,
    /// What a match must satisfy. The child's variable of an equality is in no other comparison.
    pub comparisons: Vec<Comparison>,
}

impl LinkKind {
    /// Whether the child's rows are part of the results.
    pub fn gives_rows(self) -> bool {
        matches!(self, Self::Inner | Self::Optional)
    }

    /// Whether a row of the parent that has no match is part of the results.
    pub fn keeps_unmatched(self) -> bool {
        matches!(self, Self::Optional | Self::Anti)
    }
}

impl Relation {
    /// Whether it bounds the child's value from above.
    pub fn is_upper(self) -> bool {
        matches!(self, Self::Below | Self::AtMost)
    }

    /// Whether it bounds the child's value from below.
    pub fn is_lower(self) -> bool {
        matches!(self, Self::Above | Self::AtLeast)
    }
}

impl Link {
    pub(crate) fn equalities(&self) -> impl Iterator<Item = Comparison> {
        self.comparisons.iter().copied().filter(|comparison| comparison.relation == Relation::Equal)
    }

    pub(crate) fn upper(&self) -> Option<Comparison> {
        self.comparisons.iter().copied().find(|comparison| comparison.relation.is_upper())
    }

    pub(crate) fn lower(&self) -> Option<Comparison> {
        self.comparisons.iter().copied().find(|comparison| comparison.relation.is_lower())
    }
}
