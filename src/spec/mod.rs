//! Plain data that the stages share. It imports none of them.
//!
//! A query is described three times, each closer to how it runs:
//!
//! | Description | Made by | Says |
//! |---|---|---|
//! | [`Request`] | `sql`, `rewrite` | These rows, drawn this way |
//! | [`JoinSpec`] | `plan` | Which inputs they come from, and how their columns must compare |
//! | [`Recipe`] | `plan` | Which columns of which child plans are read, encoded and gathered |
//!
//! An input in large [`Files`] leaves its other columns there, and a [`Fetch`] says how drawn rows get them. A
//! [`Matching`] says how they are compared with an input that has no place in the join.

mod design;
mod files;
mod join;
mod matching;
mod options;
mod provenance;
mod recipe;
mod request;
mod selection;
mod settings;

pub(crate) use design::{
    Cut, Design, Factor, Factors, Fraction, Grouping, Groups, JoinDesign, Sieve, SieveMatch, Weighting,
    with_hidden,
};
pub(crate) use files::{COMFORTABLE_BYTES, Fetch, Fetched, FileColumn, Files, Part, ROW_BITS, RowGroups};
pub(crate) use join::{
    Comparison, Input, JoinSpec, Key, Link, Place, hides_floats, is_required, links_above,
};
pub(crate) use matching::{Matched, Matching, Purpose};
pub(crate) use options::{Complaint, MAX_SHARDS, Method, Options, option_names};
pub(crate) use provenance::Provenance;
pub(crate) use recipe::{Content, FEW_ROWS, Recipe, RecipeInput, RecipeScan, Role, Task, Variable};
pub(crate) use request::{Draw, NamedInput, Request, Rows, arrival_field, count_schema, drawn_schema};
pub(crate) use selection::{Filter, FilterPart, Origin, Remedy, Selection};
pub(crate) use settings::Settings;
