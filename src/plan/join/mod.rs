//! Builds and rearranges one [`LogicalJoin`](crate::spec::LogicalJoin), and says what belongs to it besides its keys.

mod builder;
mod design;
mod lookup;
mod natural;
mod predicates;
mod prejoin;
mod terms;

pub(super) use builder::JoinBuilder;
pub(crate) use builder::Refusal;
pub(super) use design::{JoinDesign, Stratification, WeightTerms, has_room_for, input_of_strata, is_cyclic};
pub(super) use lookup::Lookup;
pub(crate) use natural::join_by_name;
pub(super) use predicates::{Predicates, RivalRange, Unlinked, is_over};
pub(super) use prejoin::Prejoin;
pub(super) use terms::{Factoriser, input_of_factor};
